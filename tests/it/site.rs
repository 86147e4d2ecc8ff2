//! The site and its guards, over HTTP.

use std::io::{Read, Write};

use crate::harness::*;

const TOKEN: &str = "a-long-enough-token";
const ROUTES: [&str; 16] = [
    "/",
    "/access",
    "/person?user=ada%40example.com",
    "/project?project=prod",
    "/events",
    "/invitations",
    "/deliveries",
    "/violations",
    "/leavers",
    "/api/v1/violations",
    "/access.csv",
    "/events.csv",
    "/api/v1/access",
    "/api/v1/events",
    "/metrics",
    "/style.css",
];

pub fn serving(bed: &TestBed, http: &str) -> (Process, String) {
    bed.configure("schedule = \"1s\"", "", &format!("[http]\nlisten = \"127.0.0.1:0\"\n{http}"));
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    let site = daemon.site();
    (daemon, site)
}

#[test]
fn with_a_token_only_the_probes_are_open() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, &format!("token = \"{TOKEN}\""));
    let status = |route: &str, value: &str| {
        get(&format!("{site}{route}"), &[("authorization", value), ("host", "audit.example.com")]).status
    };
    for route in ROUTES {
        let offers =
            ["", "Bearer a-long-enough-toke", &format!("Bearer {TOKEN}"), "Basic eDphLWxvbmctZW5vdWdoLXRva2Vu"];
        assert_eq!(offers.map(|value| status(route, value)), [401, 401, 200, 200], "{route}");
    }
    assert_eq!(
        [&format!("/?token={TOKEN}"), "/missing", "/healthz", "/readyz"].map(|route| status(route, "")),
        [401, 401, 200, 200]
    );
}

#[test]
fn without_a_token_foreign_hosts_are_refused() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, "");
    let hosts = [
        "localhost:9464",
        "[::1]",
        "example.com",
        "localhost.example.com",
        "127.0.0.1.example.com",
        "example.com@localhost",
    ];
    assert_eq!(hosts.map(|host| get(&site, &[("host", host)]).status), [200, 200, 403, 403, 403, 403]);
}

#[test]
fn names_stay_text_under_a_strict_policy() {
    let mut org = acme();
    org.add_project("<script>\"");
    org.invite("<script>\"", "<img>@example.com", OWNER);
    let bed = TestBed::new(org);
    let (_daemon, site) = serving(&bed, "");
    let reflected = [
        "/access?q=%3Cscript%3E",
        "/access?at=%3Cscript%3E",
        "/person?user=%22%3E%3Cscript%3E",
        "/events?type=%3Cscript%3E",
    ];
    for route in ROUTES[..9].iter().chain(&reflected) {
        let page = get(&format!("{site}{route}"), &[]);
        assert!(!page.body.to_lowercase().contains("<script") && !page.body.contains("<img>"), "{route}");
        assert!(page.headers["content-security-policy"].to_str().unwrap().starts_with("default-src 'none'"));
    }
    assert!(get(&format!("{site}/access"), &[]).body.contains("&lt;script&gt;"));
    assert_eq!(
        ["/access?at=soon", "/access?at=1999-01-01", "/access?page=99999999999", "/access?page=9"].map(|r| get(
            &format!("{site}{r}"),
            &[]
        )
        .status),
        [400, 404, 400, 200]
    );
}

#[test]
fn the_api_pages_through_the_command_lines_arrays() {
    let bed = TestBed::watching(Org::sized(0, 3, 4), "");
    bed.poll_after(|org| (0..7).for_each(|n| org.grant("project-1", User, &format!("p{n}@example.com"), READ)));
    let (_daemon, site) = serving(&bed, "");
    for (route, command) in [
        ("access?limit=4", "access"),
        ("access?limit=3&project=project-1", "access --project project-1"),
        ("events?limit=2&type=member.*", "events --type member.*"),
    ] {
        let (mut next, mut rows, expected) = (Some(format!("/api/v1/{route}")), Vec::new(), bed.rows(command));
        while let Some(path) = next {
            let page = get(&format!("{site}{path}"), &[]);
            rows.extend(serde_json::from_str::<Vec<Value>>(&page.body).unwrap());
            next =
                page.headers.get("link").map(|link| link.to_str().unwrap()[1..].split('>').next().unwrap().to_owned());
        }
        assert_eq!(rows, expected);
    }
    assert_eq!(get(&format!("{site}/api/v1/access?usr=ada"), &[]).status, 400);
    assert_eq!(get(&format!("{site}/access.csv"), &[]).body, format!("\u{feff}{}", bed.run("access --format csv").out));
}

#[test]
fn readiness_and_metrics_follow_the_audit() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, "");
    let page = |route: &str| get(&format!("{site}{route}"), &[]);
    let metrics = page("/metrics").body;
    assert!(
        metrics.contains("atlas_audit_members 2\n") && metrics.contains("atlas_audit_queue_depth{webhook=\"main\"}"),
        "{metrics}"
    );
    assert!(!metrics.contains('@') && !metrics.contains("prod") && page("/readyz").status == 200);
    bed.fail("/databaseUsers", Answer::with(200, ""));
    wait_until("staleness", || page("/readyz").status == 503);
    assert!(page("/metrics").body.contains("atlas_audit_blind_listings 2\n") && page("/").body.contains("Blind spots"));
    assert_eq!(page("/healthz").status, 200);
}

#[test]
fn oversized_and_stalled_requests_are_cut_off_and_polls_go_on() {
    let bed = TestBed::new(acme());
    let (daemon, site) = serving(&bed, "");
    let exchange = |request: String| {
        let mut stream = std::net::TcpStream::connect(site.trim_start_matches("http://")).unwrap();
        let (_, mut reply) = (stream.write_all(request.as_bytes()), Vec::new());
        let _ = stream.read_to_end(&mut reply);
        String::from_utf8_lossy(&reply).split(' ').nth(1).unwrap_or("closed").to_owned()
    };
    let head = "HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n";
    assert_eq!(exchange(format!("GET / {head}Content-Length: 9999999\r\n\r\n")), "413");
    assert_eq!(exchange(format!("POST / {head}\r\n")), "405");
    assert_eq!(exchange(format!("GET /?q={} {head}\r\n", "x".repeat(5000))), "414");
    assert!(["431", "closed"].contains(&exchange(format!("GET / {head}X: {}\r\n\r\n", "x".repeat(100_000))).as_str()));
    let polls = daemon.polls();
    assert!(["408", "closed"].contains(&exchange("GET / HTTP/1.1\r\n".into()).as_str()));
    assert!(daemon.polls() > polls);
}
