//! The binary against programs that other people wrote.

use crate::harness::*;
use crate::review::{AWKWARD, reported};

pub fn shell(bed: &TestBed, script: &str) -> Run {
    Run::of(bed.program("sh").env("HOME", bed.dir.path()).env("LANG", "C.UTF-8").args(["-ec", script]))
}

/// lighttpd in front of an Atlas of one project, made of files.
fn lighttpd(bed: &TestBed, settings: &str) -> (Process, u16) {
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

fn sign_in_at(bed: &TestBed, url: &str, key: &str) {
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
        let bed = TestBed::new(acme());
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
    let bed = TestBed::new(acme());
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let leaf = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key";
    shell(&bed, &format!("{new} -subj /CN=ca -keyout ca.key -out ca.pem; {new} -subj /CN=localhost {leaf} -keyout tls.key -out tls.pem")).exits(0);
    let root = bed.dir.path().display();
    let (_server, port) = lighttpd(
        &bed,
        &format!("ssl.engine = \"enable\"\nssl.pemfile = \"{root}/tls.pem\"\nssl.privkey = \"{root}/tls.key\""),
    );
    sign_in_at(&bed, &format!("https://localhost:{port}"), "private");
    bed.run("poll").exits(1).says("set ca_file");
    Run::of(bed.command("poll").env("SSL_CERT_FILE", "ca.pem")).exits(0);
    bed.rewrite_config(USERS_ONLY, &format!("{USERS_ONLY}\nca_file = \"ca.pem\""));
    bed.run("poll").exits(0);
    bed.run("access").says(ADA);
    bed.rewrite_config("ca.pem", "ca.key");
    bed.run("poll").exits(2).says("holds no certificate");
}

/// TLS in front of the receiver. Asked to CONNECT, it leads to itself, so it is an https proxy too.
const TLS_FRONT: &str = r#"
import socket, ssl, sys, threading
port, receiver = map(int, sys.argv[1:3])
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("tls.pem", "tls.key")
def serve(client):
    import select
    client = context.wrap_socket(client, server_side=True)
    first = client.recv(65536)
    tunnel = first.startswith(b"CONNECT")
    other = socket.create_connection(("127.0.0.1", port if tunnel else receiver))
    print(first.split()[0].decode(), flush=True)
    client.sendall(b"HTTP/1.1 200 OK\r\n\r\n") if tunnel else other.sendall(first)
    while ready := select.select([client, other], [], [])[0]:
        if not (data := ready[0].recv(65536)):
            return
        (other if ready[0] is client else client).sendall(data)
server = socket.create_server(("127.0.0.1", port))
print("listening", flush=True)
while True:
    threading.Thread(target=serve, args=server.accept()[:1], daemon=True).start()
"#;

#[test]
#[ignore = "needs python3 and openssl"]
fn ca_file_serves_a_receiver_an_https_proxy_and_a_self_signed_server() {
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let leaf = format!(
        "{new} -subj /CN=hooks -addext subjectAltName=DNS:localhost,DNS:hooks.invalid -keyout tls.key -out tls.pem"
    );
    let plain = "-addext basicConstraints=CA:FALSE";
    for (certificates, advice) in [
        (format!("{new} -subj /CN=ca -keyout ca.key -out ca.pem; {leaf} {plain} -CA ca.pem -CAkey ca.key"), None),
        (format!("{leaf} {plain}; cp tls.pem ca.pem"), None),
        (format!("{leaf}; cp tls.pem ca.pem"), Some("basicConstraints=CA:FALSE")),
    ] {
        let (bed, port) = (TestBed::new(acme()), free_port());
        shell(&bed, &certificates).exits(0);
        let front = bed.spawn(bed.program("python3").args([
            "-c",
            TLS_FRONT,
            &port.to_string(),
            &bed.receiver.port().to_string(),
        ]));
        front.wait_for("listening");
        let hook = format!("[webhooks.tls]\nurl = \"https://localhost:{port}/\"");
        bed.configure("", "", &hook);
        bed.run("webhooks test tls").exits(1).says("ca_file");
        bed.configure("", "", &format!("{hook}\nca_file = \"ca.pem\""));
        if let Some(advice) = advice {
            bed.run("webhooks test tls").exits(1).says(advice);
            continue;
        }
        bed.run("webhooks test tls").exits(0);
        bed.rewrite_config(&format!("localhost:{port}"), "hooks.invalid");
        Run::of(bed.command("webhooks test tls").env("HTTPS_PROXY", format!("https://localhost:{port}"))).exits(0);
        assert!(front.log().contains("CONNECT") && bed.receiver.accepted().len() == 2);
    }
}

#[test]
#[ignore = "needs nginx and openssl"]
fn the_nginx_snippet_of_the_docs_serves_the_site() {
    let (bed, port, token) = (TestBed::new(acme()), free_port(), "a-long-enough-token");
    let (_daemon, site) = crate::site::serving(&bed, &format!("token = \"{token}\""));
    shell(&bed, "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=it -addext subjectAltName=DNS:localhost -keyout key.pem -out cert.pem").exits(0);
    let snippet = include_str!("../../docs/site.md").split("```nginx\n").nth(1).unwrap().split("```").next().unwrap();
    let root = bed.dir.path().display().to_string();
    let snippet = snippet
        .replace("listen 443", &format!("listen 127.0.0.1:{port}"))
        .replace("http://127.0.0.1:9464", &site)
        .replace("/etc/ssl/audit", &root);
    let paths =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {root};")).concat();
    bed.write(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid {root}/pid; events {{}} http {{ access_log off; {paths} {snippet} }}"
        ),
    );
    let _nginx = bed.spawn(bed.program("/usr/sbin/nginx").args(["-e", "stderr", "-c", &format!("{root}/nginx.conf")]));
    wait_for_port(port);
    let curl = |flags: &str| {
        shell(&bed, &format!("curl -sS --noproxy '*' --cacert cert.pem {flags} https://localhost:{port}/access"))
    };
    curl(&format!("-f -u any:{token}")).exits(0).says(ADA);
    curl("-i").says("401").does_not_say(ADA);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_rules() {
    let bed = TestBed::new(acme());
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
    let (bed, port) = (TestBed::new(acme()), free_port());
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
    let bed = TestBed::new(org);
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
    let bed = TestBed::new(org);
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

#[test]
#[ignore = "needs faketime"]
fn a_date_that_could_be_read_two_ways_makes_someone_unknown_only_while_it_matters() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.write("people.csv", format!("work_email,end_date\n{ADA},\n{BOB},01/12/2090"));
    let on = |day: &str| shell(&bed, &format!("faketime {day} {BINARY} leavers --roster people.csv"));
    on("2089-06-01").does_not_say(BOB).does_not_say("cell");
    on("2090-06-01").exits(1).says("unknown").says("cell B3 could mean 2090-12-01 or 2090-01-12");
    on("2091-06-01").exits(1).says(BOB).does_not_say("could mean");
}

#[test]
#[ignore = "needs LibreOffice"]
fn a_review_and_a_roster_come_back_through_libreoffice() {
    let bed = crate::followup::under_review();
    let convert = |arguments: &str| drop(shell(&bed, &format!("soffice --headless {arguments}")).exits(0));
    convert("--convert-to fods out/report.xlsx");
    let document = bed.read("report.fods");
    assert!(document.contains("cell-content-is-in-list(&quot;keep&quot;;&quot;revoke&quot;)"));
    // Types into each cell that has the drop-down.
    let mut parts: Vec<String> = document.split("<table:table-cell").map(Into::into).collect();
    let mut words = std::iter::once(" Revoke").chain(std::iter::repeat("keep"));
    for cell in parts.iter_mut().filter(|part| part.split('>').next().unwrap().contains("content-validation-name")) {
        *cell = cell.replacen(
            "/>",
            &format!(" office:value-type=\"string\"><text:p>{}</text:p></table:table-cell>", words.next().unwrap()),
            1,
        );
    }
    bed.write("back.fods", parts.join("<table:table-cell"));
    convert("--convert-to xlsx back.fods");
    // The second sheet, with semicolons, in Windows-1252.
    convert("--convert-to 'csv:Text - txt - csv (StarCalc):59,34,1,1,,0,false,true,false,false,false,2' back.fods");
    for file in ["back.xlsx", "back-Assignments.csv"] {
        let rows = bed.run(&format!("review {file} --format json")).exits(1).rows();
        assert_eq!((column(&rows, "/state"), text(&rows[0], "/principal/name")), (vec!["outstanding"], ADA), "{file}");
    }

    bed.write("staff.csv", format!("email,suspended,end_date\n{ADA},FALSE,2099-01-02\n{BOB},FALSE,2020-01-02\ncy@example.com,TRUE,\n{EVE},FALSE,"));
    convert("--infilter=CSV:44,34,76,1,,1033,false,true --convert-to xlsx staff.csv");
    assert_eq!(column(&bed.rows("leavers --roster staff.xlsx"), "/principal/name"), [BOB, "cy@example.com"]);
}
