//! Tests the binary against third-party programs: web servers, promtool, LibreOffice, tmux and faketime.

use std::time::{Duration, Instant};

use crate::followup::under_review;
use crate::harness::*;
use crate::review::{AWKWARD, reported};
use crate::site::serving;

/// The start of a command that creates a key and a certificate.
const NEW_CERTIFICATE: &str = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";

/// Runs a shell script in the test's folder. The script stops at the first command that fails.
pub fn shell(bed: &TestBed, script: &str) -> Run {
    let mut command = bed.program("sh");
    command.env("HOME", bed.dir.path()).env("LANG", "C.UTF-8").args(["-ec", script]);
    Run::of(&mut command)
}

/// Starts lighttpd, which imitates an Atlas of one project with static files. Returns the process and its port.
fn start_lighttpd(bed: &TestBed, settings: &str) -> (Process, u16) {
    let project_id = "5f0000000000000000000001";
    let project = json!({"id": project_id, "name": "prod", "orgId": "a00000000000000000000001"});
    let user = json!({"id": "1", "username": ADA, "orgMembershipStatus": "ACTIVE", "roles": OWNER});
    bed.write("groups", json!({"results": [project]}).to_string());
    bed.write("users", json!({"results": [user]}).to_string());

    let port = free_port();
    let root = bed.dir.path().display();
    let config = format!(
        r#"server.document-root = "{root}"
server.bind = "127.0.0.1"
server.port = {port}
server.modules = ("mod_auth", "mod_authn_file", "mod_alias", "mod_openssl")
alias.url = ("/api/atlas/v2/groups/{project_id}/users" => "{root}/users", "/api/atlas/v2/groups" => "{root}/groups")
{settings}"#
    );
    bed.write("lighttpd.conf", config);

    let server = bed.spawn(bed.program("/usr/sbin/lighttpd").args(["-D", "-f", "lighttpd.conf"]));
    server.wait_for("server started");
    (server, port)
}

/// Replaces the config with one that signs in at `url` with an API key.
fn configure_api_key(bed: &TestBed, url: &str, private_key: &str) {
    let credential = format!("public_key = \"public\"\nprivate_key = \"{private_key}\"");
    bed.write("atlas-audit.toml", format!("[organizations.a]\nbase_url = \"{url}\"\n{credential}\n{USERS_ONLY}"));
}

#[test]
#[ignore = "needs lighttpd"]
fn lighttpd_accepts_our_digest_authentication() {
    for algorithm in ["MD5", "SHA-256"] {
        let bed = TestBed::new(acme());
        bed.write("passwords", "public:private\n");
        let auth_settings = format!(
            r#"auth.backend = "plain"
auth.backend.plain.userfile = "{}"
auth.require = ("/" => ("method" => "digest", "algorithm" => "{algorithm}", "realm" => "MMS Public API", "require" => "valid-user"))"#,
            bed.path("passwords").display()
        );
        let (_server, port) = start_lighttpd(&bed, &auth_settings);
        let url = format!("http://127.0.0.1:{port}");
        let challenge = get(&url, &[]);
        assert!(challenge.headers["www-authenticate"].to_str().unwrap().contains(algorithm));

        configure_api_key(&bed, &url, "private");
        bed.run("poll").exits(0);
        bed.run("access").says(ADA);

        configure_api_key(&bed, &url, "wrong");
        bed.run("poll").exits(1).says("credential was refused");
    }
}

#[test]
#[ignore = "needs lighttpd and openssl"]
fn https_works_with_a_private_ca_only_if_it_is_trusted() {
    let bed = TestBed::new(acme());
    let leaf = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key";
    shell(&bed, &format!("{NEW_CERTIFICATE} -subj /CN=ca -keyout ca.key -out ca.pem")).exits(0);
    shell(&bed, &format!("{NEW_CERTIFICATE} -subj /CN=localhost {leaf} -keyout tls.key -out tls.pem")).exits(0);

    let root = bed.dir.path().display();
    let tls_settings =
        format!("ssl.engine = \"enable\"\nssl.pemfile = \"{root}/tls.pem\"\nssl.privkey = \"{root}/tls.key\"");
    let (_server, port) = start_lighttpd(&bed, &tls_settings);
    configure_api_key(&bed, &format!("https://localhost:{port}"), "private");
    bed.run("poll").exits(1).says("set ca_file");

    Run::of(bed.command("poll").env("SSL_CERT_FILE", "ca.pem")).exits(0);

    bed.rewrite_config(USERS_ONLY, &format!("{USERS_ONLY}\nca_file = \"ca.pem\""));
    bed.run("poll").exits(0);
    bed.run("access").says(ADA);

    bed.rewrite_config("ca.pem", "ca.key");
    bed.run("poll").exits(2).says("holds no certificate");
}

/// A Python server that terminates TLS and forwards each connection to the receiver. It answers CONNECT with a tunnel
/// to itself, so it also serves as an HTTPS proxy. It prints the method of each connection's first request.
const TLS_TERMINATOR: &str = r#"
import select, socket, ssl, sys, threading

port, receiver_port = map(int, sys.argv[1:3])
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("tls.pem", "tls.key")

def serve(client):
    client = context.wrap_socket(client, server_side=True)
    request = client.recv(65536)
    is_tunnel = request.startswith(b"CONNECT")
    upstream = socket.create_connection(("127.0.0.1", port if is_tunnel else receiver_port))
    print(request.split()[0].decode(), flush=True)
    if is_tunnel:
        client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
    else:
        upstream.sendall(request)

    while True:
        readable, _, _ = select.select([client, upstream], [], [])
        source = readable[0]
        data = source.recv(65536)
        if not data:
            return
        destination = upstream if source is client else client
        destination.sendall(data)

server = socket.create_server(("127.0.0.1", port))
print("listening", flush=True)
while True:
    client, _ = server.accept()
    threading.Thread(target=serve, args=[client], daemon=True).start()
"#;

/// Starts the TLS terminator in front of the test's receiver. Returns the process and its port.
fn start_tls_terminator(bed: &TestBed) -> (Process, u16) {
    let port = free_port();
    let mut command = bed.program("python3");
    command.args(["-c", TLS_TERMINATOR]).arg(port.to_string()).arg(bed.receiver.port().to_string());

    let terminator = bed.spawn(&mut command);
    terminator.wait_for("listening");
    (terminator, port)
}

#[test]
#[ignore = "needs python3 and openssl"]
fn ca_file_applies_to_a_receiver_an_https_proxy_and_a_self_signed_server() {
    let names = "-subj /CN=hooks -addext subjectAltName=DNS:localhost,DNS:hooks.invalid";
    let new_leaf = format!("{NEW_CERTIFICATE} {names} -keyout tls.key -out tls.pem");
    let new_ca = format!("{NEW_CERTIFICATE} -subj /CN=ca -keyout ca.key -out ca.pem");
    let not_a_ca = "-addext basicConstraints=CA:FALSE";

    let signed_by_ca = format!("{new_ca}; {new_leaf} {not_a_ca} -CA ca.pem -CAkey ca.key");
    let self_signed = format!("{new_leaf} {not_a_ca}; cp tls.pem ca.pem");
    let self_signed_as_ca = format!("{new_leaf}; cp tls.pem ca.pem");

    for (create_certificates, expected_error) in
        [(signed_by_ca, None), (self_signed, None), (self_signed_as_ca, Some("basicConstraints=CA:FALSE"))]
    {
        let bed = TestBed::new(acme());
        shell(&bed, &create_certificates).exits(0);
        let (terminator, port) = start_tls_terminator(&bed);

        let webhook = format!("[webhooks.tls]\nurl = \"https://localhost:{port}/\"");
        bed.configure("", "", &webhook);
        bed.run("webhooks test tls").exits(1).says("ca_file");

        bed.configure("", "", &format!("{webhook}\nca_file = \"ca.pem\""));
        if let Some(error) = expected_error {
            bed.run("webhooks test tls").exits(1).says(error);
            continue;
        }
        bed.run("webhooks test tls").exits(0);

        // This name never resolves, so the request can arrive only through the proxy.
        bed.rewrite_config(&format!("localhost:{port}"), "hooks.invalid");
        Run::of(bed.command("webhooks test tls").env("HTTPS_PROXY", format!("https://localhost:{port}"))).exits(0);
        assert!(terminator.log().contains("CONNECT"));
        assert_eq!(bed.receiver.accepted().len(), 2);
    }
}

/// Starts nginx with the snippet of docs/site.md, in front of `site`. Returns the process and its port.
fn start_nginx(bed: &TestBed, site: &str) -> (Process, u16) {
    let port = free_port();
    let root = bed.dir.path().display().to_string();

    let (_, rest_of_page) = include_str!("../../docs/site.md").split_once("```nginx\n").unwrap();
    let (snippet, _) = rest_of_page.split_once("```").unwrap();
    let snippet = snippet
        .replace("listen 443", &format!("listen 127.0.0.1:{port}"))
        .replace("http://127.0.0.1:9464", site)
        .replace("/etc/ssl/audit", &root);

    let temp_paths =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {root};")).concat();
    let http = format!("http {{ access_log off; {temp_paths} {snippet} }}");
    bed.write("nginx.conf", format!("daemon off; master_process off; pid {root}/pid; events {{}} {http}"));

    let nginx = bed.spawn(bed.program("/usr/sbin/nginx").args(["-e", "stderr", "-c", &format!("{root}/nginx.conf")]));
    wait_for_port(port);
    (nginx, port)
}

#[test]
#[ignore = "needs nginx and openssl"]
fn the_nginx_snippet_of_the_docs_serves_the_site() {
    let token = "a-long-enough-token";
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, &format!("token = \"{token}\""));

    let names = "-subj /CN=it -addext subjectAltName=DNS:localhost";
    shell(&bed, &format!("openssl req -x509 -newkey rsa:2048 -nodes {names} -keyout key.pem -out cert.pem")).exits(0);
    let (_nginx, port) = start_nginx(&bed, &site);

    let curl = |flags: &str| {
        shell(&bed, &format!("curl -sS --noproxy '*' --cacert cert.pem {flags} https://localhost:{port}/access"))
    };
    curl(&format!("-f -u any:{token}")).exits(0).says(ADA);
    curl("-i").says("401").does_not_say(ADA);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alerting_rules() {
    let bed = TestBed::new(acme());
    let (_daemon, site) = serving(&bed, "");
    let metrics = get(&format!("{site}/metrics"), &[]).body;
    bed.write("metrics", &metrics);

    let rules_file = in_repository("deploy/alerts.yml");
    let tests_file = in_repository("tests/fixtures/alerts.test.yml");
    shell(&bed, "promtool check metrics <metrics").exits(0);
    shell(&bed, &format!("promtool check rules {rules_file:?}")).exits(0);
    shell(&bed, &format!("promtool test rules {tests_file:?}")).exits(0);

    // Every metric that a rule uses must exist.
    let rules = std::fs::read_to_string(rules_file).unwrap();
    for name in rules.split(' ').filter(|word| word.starts_with("atlas_audit_")) {
        assert!(metrics.contains(&format!("TYPE {name} ")), "{name}");
    }
}

#[test]
#[ignore = "needs python3"]
fn the_receiver_in_the_docs_verifies_signatures() {
    let bed = TestBed::new(acme());
    let port = free_port();
    let mut command = bed.program("python3");
    command.arg(in_repository("docs/receiver.py")).arg(port.to_string()).env("WEBHOOK_SECRET", SECRET);
    let receiver = bed.spawn(&mut command);
    wait_for_port(port);

    bed.rewrite_config(&bed.receiver.url(), &format!("http://127.0.0.1:{port}/"));
    bed.run("poll").exits(0);
    receiver.wait_for("info Now auditing 2 projects");

    bed.rewrite_config("whsec_MD", "whsec_XX");
    bed.run("webhooks test main").exits(1).says("401");
}

#[track_caller]
fn run_libreoffice(bed: &TestBed, arguments: &str) {
    shell(bed, &format!("soffice --headless {arguments}")).exits(0);
}

#[test]
#[ignore = "needs LibreOffice"]
fn the_report_passes_sha256sum_and_opens_in_libreoffice_without_formulas() {
    let bed = reported();
    shell(&bed, "cd out; sha256sum -c SHA256SUMS").exits(0).says("report.xlsx: OK");

    run_libreoffice(&bed, "--convert-to fods out/report.xlsx");
    // Without its import dialog, LibreOffice needs the separator, the quote and the encoding (UTF-8) as arguments.
    run_libreoffice(&bed, "--infilter=CSV:44,34,76 --convert-to fods out/access.csv");
    for file in ["report.fods", "access.fods"] {
        let document = bed.read(file);
        assert!(document.contains(&AWKWARD[..12]), "{file}");
        assert!(document.contains("Review date"), "{file}");
        assert!(!document.contains("table:formula"), "{file}");
    }

    shell(&bed, "cd out; echo >>changes.csv; sha256sum -c SHA256SUMS").exits(1);
}

/// Runs a command in a terminal of 70 columns, and returns everything that it wrote there.
fn terminal_output(bed: &TestBed, command: &str) -> String {
    // The first sleep gives tmux time to start recording.
    bed.write("script", format!("sleep 1; {command}; echo finished; sleep 60"));
    bed.write("screen", "");
    shell(bed, "tmux -S tmux new -d -x 70 -y 50 'sh script' \\; pipe-pane 'cat >>screen'").exits(0);

    wait_until("the command", || bed.read("screen").contains("finished"));
    shell(bed, "tmux -S tmux kill-server; rm tmux");
    bed.read("screen")
}

#[test]
#[ignore = "needs tmux"]
fn a_terminal_shows_progress_and_tables_that_fit() {
    const ESCAPE: char = '\u{1b}';
    let mut org = acme();
    let long_address = "someone.with.a.very.long.address@subsidiary.example.com";
    org.grant("prod", User, long_address, &["GROUP_DATA_ACCESS_READ_WRITE"]);
    let bed = TestBed::new(org);
    bed.atlas.state().delay = Duration::from_millis(60);

    assert!(terminal_output(&bed, &format!("{BINARY} poll")).contains("Reading Atlas"));
    assert!(terminal_output(&bed, &format!("{BINARY} access")).contains(ESCAPE));

    let plain = terminal_output(&bed, &format!("NO_COLOR=1 {BINARY} access"));
    assert!(!plain.contains(ESCAPE), "{plain}");
    assert!(plain.contains("prod"), "{plain}");
    assert!(plain.lines().all(|line| line.chars().count() <= 70), "{plain}");
}

/// Starts the daemon with a wall clock that is shifted by the offset in the file "clock". Its monotonic clock is real.
fn start_daemon_with_fake_clock(bed: &TestBed) -> Process {
    bed.write("clock", "+0");
    let library = shell(bed, "ls /usr/lib/*/faketime/libfaketimeMT.so.1").exits(0).out;

    let mut command = bed.command("run");
    command
        .env("LD_PRELOAD", library.trim())
        .env("FAKETIME_TIMESTAMP_FILE", bed.path("clock"))
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    bed.spawn(&mut command)
}

#[test]
#[ignore = "needs faketime"]
fn clock_jumps_cause_no_burst_of_polls_and_no_stall() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    let bed = TestBed::new(org);
    bed.configure("schedule = \"*/2 * * * * *\"", "", "");
    let daemon = start_daemon_with_fake_clock(&bed);
    bed.wait_for("audit.baseline");

    for offset in ["+400d", "-400d", "+0"] {
        let polls_before = daemon.polls();
        let started = Instant::now();
        // The rename keeps the daemon from reading a half-written file.
        bed.write("next", offset);
        std::fs::rename(bed.path("next"), bed.path("clock")).unwrap();
        wait_until("polls after the jump", || daemon.polls() >= polls_before + 4);
        assert!(started.elapsed().as_secs() >= 1, "the daemon must not catch up on missed runs");

        bed.atlas.edit(|org| org.grant("dev", User, &format!("{offset}@example.com"), READ));
        assert_eq!(types(&bed.wait_for("member.added")), ["member.added"]);
    }
    assert!(daemon.log().contains("clock is 400 days off"));
}

#[test]
#[ignore = "needs faketime"]
fn an_ambiguous_end_date_makes_someone_unknown_only_between_its_two_readings() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.write("people.csv", format!("work_email,end_date\n{ADA},\n{BOB},01/12/2090"));
    let leavers_on = |day: &str| shell(&bed, &format!("faketime {day} {BINARY} leavers --roster people.csv"));

    leavers_on("2089-06-01").does_not_say(BOB).does_not_say("cell");
    leavers_on("2090-06-01").exits(1).says("unknown").says("cell B3 could mean 2090-12-01 or 2090-01-12");
    leavers_on("2091-06-01").exits(1).says(BOB).does_not_say("could mean");
}

/// Fills in the cells of a flat OpenDocument spreadsheet that have a drop-down list. The first gets " Revoke", and the
/// others get "keep".
fn enter_decisions(document: &str) -> String {
    const CELL_START: &str = "<table:table-cell";
    let mut cells: Vec<String> = document.split(CELL_START).map(str::to_owned).collect();

    let mut decision = " Revoke";
    for cell in &mut cells {
        let attributes = cell.split('>').next().unwrap();
        if attributes.contains("content-validation-name") {
            let content = format!(" office:value-type=\"string\"><text:p>{decision}</text:p></table:table-cell>");
            *cell = cell.replacen("/>", &content, 1);
            decision = "keep";
        }
    }
    cells.join(CELL_START)
}

#[test]
#[ignore = "needs LibreOffice"]
fn a_review_and_a_roster_that_libreoffice_saved_can_be_read() {
    let bed = under_review();
    run_libreoffice(&bed, "--convert-to fods out/report.xlsx");
    let document = bed.read("report.fods");
    assert!(document.contains("cell-content-is-in-list(&quot;keep&quot;;&quot;revoke&quot;)"));

    bed.write("back.fods", enter_decisions(&document));
    run_libreoffice(&bed, "--convert-to xlsx back.fods");
    // This filter saves the second sheet, with semicolons, in Windows-1252.
    let csv_filter = "csv:Text - txt - csv (StarCalc):59,34,1,1,,0,false,true,false,false,false,2";
    run_libreoffice(&bed, &format!("--convert-to '{csv_filter}' back.fods"));
    for file in ["back.xlsx", "back-Assignments.csv"] {
        let rows = bed.run(&format!("review {file} --format json")).exits(1).rows();
        assert_eq!(column(&rows, "/state"), ["outstanding"], "{file}");
        assert_eq!(text(&rows[0], "/principal/name"), ADA, "{file}");
    }

    let roster = format!(
        "email,suspended,end_date\n\
         {ADA},FALSE,2099-01-02\n\
         {BOB},FALSE,2020-01-02\n\
         cy@example.com,TRUE,\n\
         {EVE},FALSE,"
    );
    bed.write("staff.csv", roster);
    run_libreoffice(&bed, "--infilter=CSV:44,34,76,1,,1033,false,true --convert-to xlsx staff.csv");
    assert_eq!(column(&bed.rows("leavers --roster staff.xlsx"), "/principal/name"), [BOB, "cy@example.com"]);
}
