//! Tests the daemon's site over HTTP: its pages, API, probes and metrics, and the checks that protect them.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::*;

const TOKEN: &str = "a-long-enough-token";
/// The Basic credentials for the user "x" with `TOKEN` as the password.
const BASIC_AUTHORIZATION: &str = "Basic eDphLWxvbmctZW5vdWdoLXRva2Vu";

const HTML_ROUTES: [&str; 9] = [
    "/",
    "/access",
    "/person?user=ada%40example.com",
    "/project?project=prod",
    "/events",
    "/invitations",
    "/deliveries",
    "/violations",
    "/leavers",
];
const OTHER_ROUTES: [&str; 7] =
    ["/api/v1/violations", "/access.csv", "/events.csv", "/api/v1/access", "/api/v1/events", "/metrics", "/style.css"];

/// Starts a daemon that polls every second and serves the site, and waits for its first poll. Returns the daemon and
/// the site's URL. `settings` continues the table `[http]`, and may start other tables.
pub fn serving(bed: &TestBed, settings: &str) -> (Process, String) {
    bed.configure("schedule = \"1s\"", "", &format!("[http]\nlisten = \"127.0.0.1:0\"\n{settings}"));
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    let site = daemon.site();
    (daemon, site)
}

fn get_route(site: &str, route: &str) -> Page {
    get(&format!("{site}{route}"), &[])
}

#[test]
fn with_a_token_only_the_probes_are_open() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, &format!("token = \"{TOKEN}\""));
    let status_of = |route: &str, authorization: &str| {
        let headers = [("authorization", authorization), ("host", "audit.example.com")];
        get(&format!("{site}{route}"), &headers).status
    };

    for route in HTML_ROUTES.into_iter().chain(OTHER_ROUTES) {
        assert_eq!(status_of(route, ""), 401, "{route}");
        assert_eq!(status_of(route, "Bearer a-long-enough-toke"), 401, "{route}");
        assert_eq!(status_of(route, &format!("Bearer {TOKEN}")), 200, "{route}");
        assert_eq!(status_of(route, BASIC_AUTHORIZATION), 200, "{route}");
    }

    assert_eq!(status_of(&format!("/?token={TOKEN}"), ""), 401);
    assert_eq!(status_of("/missing", ""), 401);
    assert_eq!(status_of("/healthz", ""), 200);
    assert_eq!(status_of("/readyz", ""), 200);
}

#[test]
fn without_a_token_only_loopback_host_headers_are_accepted() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, "");
    for (host, expected_status) in [
        ("localhost:9464", 200),
        ("[::1]", 200),
        ("example.com", 403),
        ("localhost.example.com", 403),
        ("127.0.0.1.example.com", 403),
        ("example.com@localhost", 403),
    ] {
        assert_eq!(get(&site, &[("host", host)]).status, expected_status, "{host}");
    }
}

#[test]
fn pages_escape_names_and_queries_and_have_a_strict_content_security_policy() {
    let mut org = acme();
    org.add_project("<script>\"");
    org.invite("<script>\"", "<img>@example.com", OWNER);
    let bed = TestBed::new(org);
    let (_daemon, site) = serving(&bed, "");

    let routes_with_markup = [
        "/access?q=%3Cscript%3E",
        "/access?at=%3Cscript%3E",
        "/person?user=%22%3E%3Cscript%3E",
        "/events?type=%3Cscript%3E",
    ];
    for route in HTML_ROUTES.into_iter().chain(routes_with_markup) {
        let page = get_route(&site, route);
        assert!(!page.body.to_lowercase().contains("<script"), "{route}");
        assert!(!page.body.contains("<img>"), "{route}");

        let policy = page.headers["content-security-policy"].to_str().unwrap();
        assert!(policy.starts_with("default-src 'none'"), "{route}");
    }
    assert!(get_route(&site, "/access").body.contains("&lt;script&gt;"));
}

#[test]
fn an_invalid_query_is_a_client_error_but_a_page_past_the_end_is_not() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, "");
    for (route, expected_status) in [
        ("/access?at=soon", 400),
        ("/access?at=1999-01-01", 404),
        ("/access?page=99999999999", 400),
        ("/access?page=9", 200),
    ] {
        assert_eq!(get_route(&site, route).status, expected_status, "{route}");
    }
}

/// Returns the route in a page's header `Link: <route>; rel="next"`.
fn next_route(page: &Page) -> Option<String> {
    let link = page.headers.get("link")?.to_str().unwrap();
    let (route, _) = link.strip_prefix('<').unwrap().split_once('>').unwrap();
    Some(route.to_owned())
}

/// Returns the rows of an API route and of all the pages that follow it.
fn rows_of_all_pages(site: &str, first_route: &str) -> Vec<Value> {
    let mut rows = Vec::new();
    let mut next = Some(first_route.to_owned());
    while let Some(route) = next {
        let page = get_route(site, &route);
        rows.extend(serde_json::from_str::<Vec<Value>>(&page.body).unwrap());
        next = next_route(&page);
    }
    rows
}

#[test]
fn the_api_returns_the_same_rows_as_the_command_line_in_pages() {
    let bed = TestBed::watching(Org::sized(0, 3, 4), "");
    bed.poll_after(|org| {
        for number in 0..7 {
            org.grant("project-1", User, &format!("p{number}@example.com"), READ);
        }
    });
    let (_daemon, site) = serving(&bed, "");

    for (route, command) in [
        ("/api/v1/access?limit=4", "access"),
        ("/api/v1/access?limit=3&project=project-1", "access --project project-1"),
        ("/api/v1/events?limit=2&type=member.*", "events --type member.*"),
    ] {
        let expected = bed.rows(command);
        assert_eq!(rows_of_all_pages(&site, route), expected, "{route}");
    }
    assert_eq!(get_route(&site, "/api/v1/access?usr=ada").status, 400);

    // The download differs only by a byte order mark.
    let csv = bed.run("access --format csv").out;
    assert_eq!(get_route(&site, "/access.csv").body, format!("\u{feff}{csv}"));
}

#[test]
fn readiness_and_metrics_reflect_the_state_of_the_audit() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, "");

    let metrics = get_route(&site, "/metrics").body;
    assert!(metrics.contains("atlas_audit_members 2\n"), "{metrics}");
    assert!(metrics.contains("atlas_audit_queue_depth{webhook=\"main\"}"), "{metrics}");
    assert!(!metrics.contains('@'), "the metrics name no person");
    assert!(!metrics.contains("prod"), "the metrics name no project");
    assert_eq!(get_route(&site, "/readyz").status, 200);

    bed.fail("/databaseUsers", Answer::with(200, ""));
    wait_until("staleness", || get_route(&site, "/readyz").status == 503);
    assert!(get_route(&site, "/metrics").body.contains("atlas_audit_blind_listings 2\n"));
    assert!(get_route(&site, "/").body.contains("Blind spots"));
    assert_eq!(get_route(&site, "/healthz").status, 200);
}

/// Sends raw text to the site. Returns the status of the reply, or `None` if the connection closed without one.
fn send_raw(site: &str, request: &str) -> Option<u16> {
    let mut stream = TcpStream::connect(site.trim_start_matches("http://")).unwrap();
    let mut reply = Vec::new();
    // The server may reset the connection before it has read the whole request, so either step may fail.
    let _ = stream.write_all(request.as_bytes());
    let _ = stream.read_to_end(&mut reply);

    let reply = String::from_utf8_lossy(&reply);
    let status = reply.split(' ').nth(1)?;
    Some(status.parse().unwrap())
}

#[test]
fn oversized_and_stalled_requests_are_rejected_while_polls_continue() {
    let bed = TestBed::new(acme());
    let (daemon, site) = serving(&bed, "");
    let version_and_headers = "HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n";

    let large_body = format!("GET / {version_and_headers}Content-Length: 9999999\r\n\r\n");
    assert_eq!(send_raw(&site, &large_body), Some(413));

    let post = format!("POST / {version_and_headers}\r\n");
    assert_eq!(send_raw(&site, &post), Some(405));

    let long_query = format!("GET /?q={} {version_and_headers}\r\n", "x".repeat(5000));
    assert_eq!(send_raw(&site, &long_query), Some(414));

    let long_header = format!("GET / {version_and_headers}X: {}\r\n\r\n", "x".repeat(100_000));
    assert!(matches!(send_raw(&site, &long_header), Some(431) | None));

    let polls_before = daemon.polls();
    let unfinished = "GET / HTTP/1.1\r\n";
    assert!(matches!(send_raw(&site, unfinished), Some(408) | None));
    assert!(daemon.polls() > polls_before);
}
