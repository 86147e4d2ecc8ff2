//! The binary against programs that other people wrote.

use crate::harness::*;
use crate::review::{AWKWARD, reported};

fn shell(bed: &Bed, script: &str) -> Run {
    Run::of(bed.program("sh").env("HOME", bed.dir.path()).env("LANG", "C.UTF-8").args(["-ec", script]))
}

/// lighttpd in front of an Atlas of one project, made of files.
fn lighttpd(bed: &Bed, settings: &str) -> (Process, u16) {
    let (port, id, root) = (free_port(), "5f0000000000000000000001", bed.dir.path().display());
    bed.write("groups", json!({"results": [{"id": id, "name": "prod", "orgId": id.replace("5f", "a0")}]}).to_string());
    bed.write(
        "users",
        json!({"results": [{"id": "1", "username": ADA, "orgMembershipStatus": "ACTIVE", "roles": OWNER}]}).to_string(),
    );
    let config = format!(
        r#"server.document-root = "{root}"
server.bind = "127.0.0.1"
server.port = {port}
server.modules = ("mod_auth", "mod_authn_file", "mod_alias", "mod_openssl")
alias.url = ("/api/atlas/v2/groups/{id}/users" => "{root}/users", "/api/atlas/v2/groups" => "{root}/groups")
{settings}"#
    );
    bed.write("lighttpd.conf", config);
    let server = bed.spawn(bed.program("/usr/sbin/lighttpd").args(["-D", "-f", "lighttpd.conf"]));
    server.wait_for("server started");
    (server, port)
}

fn sign_in_at(bed: &Bed, url: &str, key: &str) {
    bed.write(
        "atlas-audit.toml",
        format!(
            "[organizations.a]\nbase_url = \"{url}\"\npublic_key = \"public\"\nprivate_key = \"{key}\"\n{USERS_ONLY}"
        ),
    );
}

#[test]
#[ignore = "needs lighttpd"]
fn digest_satisfies_lighttpd() {
    for algorithm in ["MD5", "SHA-256"] {
        let bed = Bed::new(acme());
        bed.write("passwords", "public:private\n");
        let auth = format!(
            r#"auth.backend = "plain"
auth.backend.plain.userfile = "{}"
auth.require = ("/" => ("method" => "digest", "algorithm" => "{algorithm}", "realm" => "MMS Public API", "require" => "valid-user"))"#,
            bed.path("passwords").display()
        );
        let (_server, port) = lighttpd(&bed, &auth);
        let url = format!("http://127.0.0.1:{port}");
        assert!(get(&url, &[]).headers["www-authenticate"].to_str().unwrap().contains(algorithm));
        sign_in_at(&bed, &url, "private");
        bed.run("poll").exits(0);
        bed.run("access").says(ADA);
        sign_in_at(&bed, &url, "wrong");
        bed.run("poll").exits(1).says("credential was refused");
    }
}

#[test]
#[ignore = "needs lighttpd and openssl"]
fn https_works_through_a_private_ca_and_only_if_it_is_trusted() {
    let bed = Bed::new(acme());
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let leaf = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key";
    shell(&bed, &format!("{new} -subj /CN=ca -keyout ca.key -out ca.pem; {new} -subj /CN=localhost {leaf} -keyout tls.key -out tls.pem")).exits(0);
    let root = bed.dir.path().display();
    let (_server, port) = lighttpd(
        &bed,
        &format!("ssl.engine = \"enable\"\nssl.pemfile = \"{root}/tls.pem\"\nssl.privkey = \"{root}/tls.key\""),
    );
    sign_in_at(&bed, &format!("https://localhost:{port}"), "private");
    bed.run("poll").exits(1).says("SSL_CERT_FILE");
    Run::of(bed.command("poll").env("SSL_CERT_FILE", "ca.pem")).exits(0);
    bed.run("access").says(ADA);
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn alertmanager_opens_once_and_closes() {
    let (bed, port) = (Bed::new(acme()), free_port());
    bed.write("alertmanager.yml", "route: {receiver: none}\nreceivers: [{name: none}]");
    let flags = format!(
        "--config.file=alertmanager.yml --storage.path=data --cluster.listen-address= --web.listen-address=127.0.0.1:{port}"
    );
    let _server = bed.spawn(bed.program("prometheus-alertmanager").args(flags.split(' ')));
    wait_for_port(port);
    let url = format!("http://127.0.0.1:{port}/api/v2/alerts");
    bed.configure(
        "",
        "",
        &format!(
            "[webhooks.am]\nurl = \"{url}\"\nmin_severity = \"warning\"\n[policy]\nallowed_domains = [\"example.com\"]"
        ),
    );
    let firing = || {
        let alerts: Vec<Value> = serde_json::from_str(&get(&url, &[]).body).unwrap();
        let mut lines: Vec<_> = alerts
            .iter()
            .map(|a| ["/labels/type", "/labels/severity", "/labels/project"].map(|p| text(a, p)).join(" "))
            .collect();
        lines.sort();
        lines
    };
    bed.poll();
    bed.after(|org| org.grant("prod", User, EVE, OWNER));
    bed.run("deliveries retry --webhook am --since 1h").exits(0).says("Queued 2");
    assert_eq!(firing(), ["member.added critical prod", "policy.violated warning "]);
    bed.after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(firing(), ["member.added critical prod"]);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_rules() {
    let bed = Bed::new(acme());
    let (_daemon, site) = crate::site::serving(&bed, "");
    let metrics = get(&format!("{site}/metrics"), &[]).body;
    bed.write("metrics", &metrics);
    let (rules, tests) = (in_repository("deploy/alerts.yml"), in_repository("tests/fixtures/alerts.test.yml"));
    shell(
        &bed,
        &format!("promtool check metrics <metrics; promtool check rules {rules:?}; promtool test rules {tests:?}"),
    )
    .exits(0);
    let rules = std::fs::read_to_string(rules).unwrap();
    rules
        .split(' ')
        .filter(|word| word.starts_with("atlas_audit_"))
        .for_each(|name| assert!(metrics.contains(&format!("TYPE {name} ")), "{name}"));
}

#[test]
#[ignore = "needs python3"]
fn the_receiver_in_the_docs_verifies_signatures() {
    let (bed, port) = (Bed::new(acme()), free_port());
    let receiver = bed.spawn(
        bed.program("python3")
            .arg(in_repository("docs/receiver.py"))
            .arg(port.to_string())
            .env("WEBHOOK_SECRET", SECRET),
    );
    wait_for_port(port);
    bed.rewrite_config(&bed.receiver.url(), &format!("http://127.0.0.1:{port}/"));
    bed.run("poll").exits(0);
    receiver.wait_for("info Now auditing 2 projects");
    bed.rewrite_config("whsec_MD", "whsec_XX");
    bed.run("webhooks test main").exits(1).says("401");
}

#[test]
#[ignore = "needs LibreOffice"]
fn the_report_passes_sha256sum_and_opens_in_libreoffice_as_text() {
    let bed = reported();
    shell(&bed, "cd out; sha256sum -c SHA256SUMS").exits(0).says("report.xlsx: OK");
    shell(&bed, "soffice --headless --convert-to fods out/report.xlsx").exits(0);
    // Without its import dialog, LibreOffice has to be told the separator, the quote and UTF-8.
    shell(&bed, "soffice --headless --infilter=CSV:44,34,76 --convert-to fods out/access.csv").exits(0);
    for converted in ["report.fods", "access.fods"].map(|name| bed.read(name)) {
        assert!(converted.contains(&AWKWARD[..12]) && converted.contains("Review date"));
        assert!(!converted.contains("table:formula"));
    }
    shell(&bed, "cd out; echo >>changes.csv; sha256sum -c SHA256SUMS").exits(1);
}

#[test]
#[ignore = "needs tmux"]
fn a_terminal_gets_progress_and_tables_that_fit() {
    let mut org = acme();
    org.grant(
        "prod",
        User,
        "someone.with.a.very.long.address@subsidiary.example.com",
        &["GROUP_DATA_ACCESS_READ_WRITE"],
    );
    let bed = Bed::new(org);
    bed.atlas.state().delay = std::time::Duration::from_millis(60);
    let on_terminal = |command: &str| {
        bed.write("script", format!("sleep 1; {command}; echo finished; sleep 60"));
        bed.write("screen", "");
        shell(&bed, "tmux -S tmux new -d -x 70 -y 50 'sh script' \\; pipe-pane 'cat >>screen'").exits(0);
        wait_until("the command", || bed.read("screen").contains("finished"));
        shell(&bed, "tmux -S tmux kill-server; rm tmux");
        bed.read("screen")
    };
    assert!(on_terminal(&format!("{BINARY} poll")).contains("Reading Atlas"));
    assert!(on_terminal(&format!("{BINARY} access")).contains('\u{1b}'));
    let plain = on_terminal(&format!("NO_COLOR=1 {BINARY} access"));
    assert!(
        !plain.contains('\u{1b}') && plain.contains("prod") && plain.lines().all(|line| line.chars().count() <= 70),
        "{plain}"
    );
}

#[test]
#[ignore = "needs faketime"]
fn clock_jumps_cause_no_storm_and_no_stall() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    let bed = Bed::new(org);
    bed.configure("schedule = \"*/2 * * * * *\"", "", "");
    bed.write("clock", "+0");
    let library = shell(&bed, "ls /usr/lib/*/faketime/libfaketimeMT.so.1").exits(0).out;
    let mut command = bed.command("run");
    command.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", bed.path("clock"));
    command.envs(["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC"].map(|name| (name, "1")));
    let daemon = bed.spawn(&mut command);
    bed.wait_for("audit.baseline");
    for jump in ["+400d", "-400d", "+0"] {
        let (polls, started) = (daemon.polls(), std::time::Instant::now());
        bed.write("next", jump);
        std::fs::rename(bed.path("next"), bed.path("clock")).unwrap();
        wait_until("polls after the jump", || daemon.polls() >= polls + 4);
        assert!(started.elapsed().as_secs() >= 1, "missed runs are not made up for");
        bed.atlas.edit(|org| org.grant("dev", User, &format!("{jump}@example.com"), READ));
        assert_eq!(types(&bed.wait_for("member.added")), ["member.added"]);
    }
    assert!(daemon.log().contains("clock is 400 days off"));
}
