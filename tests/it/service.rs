//! The daemon as the unit runs it: unprivileged, and under its system call filter. These tests need root.

use std::collections::BTreeSet;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::harness::*;

const NOBODY: u32 = 65534;
const UNIT: &str = include_str!("../../deploy/atlas-audit.service");

fn as_service(bed: &TestBed, program: &str) -> Command {
    if !bed.path("atlas-audit").exists() {
        Run::of(bed.program("cp").args([BINARY, "atlas-audit"])).exits(0);
        chown(bed.dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let mut command = bed.program(program);
    command.uid(NOBODY).gid(NOBODY);
    command
}

fn setting(name: &str) -> impl Iterator<Item = &'static str> {
    UNIT.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix('='))
}

fn expand(group: &str) -> BTreeSet<String> {
    if !group.starts_with('@') {
        return [group.to_owned()].into();
    }
    let listing = Run::of(Command::new("systemd-analyze").args(["syscall-filter", group])).exits(0).out;
    listing
        .lines()
        .skip(1)
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .flat_map(expand)
        .collect()
}

#[test]
#[ignore = "needs root, strace and systemd-analyze"]
fn the_daemon_makes_no_call_that_the_unit_forbids() {
    let mut allowed = BTreeSet::new();
    for filter in setting("SystemCallFilter") {
        let calls: BTreeSet<String> = filter.trim_start_matches('~').split(' ').flat_map(expand).collect();
        allowed = if filter.starts_with('~') { &allowed - &calls } else { &allowed | &calls };
    }
    assert!(allowed.contains("read") && !allowed.contains("fchown"));

    let bed = TestBed::new(acme());
    let tls = format!("[webhooks.tls]\nurl = \"https://localhost:{}/\"", bed.receiver.port());
    bed.configure(
        "schedule = \"* * * * * *\"\nwatch_interval = \"1s\"",
        "",
        &format!("{tls}\n[http]\nlisten = \"127.0.0.1:0\""),
    );
    let mut strace = as_service(&bed, "strace");
    strace.args(["-f", "-qq", "-o", "trace", "./atlas-audit", "run"]).env("NOTIFY_SOCKET", bed.path("notify"));
    let mut daemon = bed.spawn(&mut strace);
    bed.wait_for("audit.baseline");
    let pid = bed.read("trace").split(' ').next().unwrap().to_owned();
    let signal = |name: &str| Run::of(Command::new("sh").args(["-c", &format!("kill -{name} {pid}")])).exits(0);
    signal("HUP");
    daemon.wait_for("configuration reloaded");
    bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
    bed.wait_for("member.added");
    ["/", "/metrics", "/events.csv"]
        .iter()
        .for_each(|route| assert_eq!(get(&format!("{}{route}", daemon.site()), &[]).status, 200));
    signal("TERM");
    assert!(daemon.child.wait().unwrap().success());

    let trace = bed.read("trace");
    let calls: Vec<(&str, &str)> =
        trace.lines().filter_map(|line| line.split_once(' ')?.1.trim().split_once('(')).collect();
    let made: BTreeSet<String> =
        calls.iter().map(|(name, _)| (*name).to_owned()).filter(|name| !name.contains(' ')).collect();
    assert!(made.contains("fsync") && made.contains("accept4"));
    assert_eq!(&made - &allowed, BTreeSet::new());
    let families = setting("RestrictAddressFamilies").next().unwrap();
    for (name, arguments) in calls {
        assert!(
            name != "socket" || families.split(' ').any(|family| arguments.starts_with(&format!("{family},"))),
            "{arguments}"
        );
        assert!(
            !arguments.contains("PROT_WRITE|PROT_EXEC") && (name != "mprotect" || !arguments.contains("PROT_EXEC")),
            "{arguments}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn root_can_use_the_services_database_without_taking_its_files() {
    let bed = TestBed::new(acme());
    let service_poll = || Run::of(as_service(&bed, "./atlas-audit").arg("poll")).exits(0);
    service_poll();
    std::fs::remove_file(bed.path("atlas-audit.db.lock")).unwrap();
    for command in ["status", "access", "verify", "deliveries retry", "poll"] {
        bed.run(command).exits(0);
        let files = std::fs::read_dir(bed.dir.path())
            .unwrap()
            .map(Result::unwrap)
            .filter(|f| f.file_name().to_string_lossy().contains(".db"));
        files.for_each(|file| assert_eq!(file.metadata().unwrap().uid(), NOBODY, "{file:?} after {command}"));
    }
    service_poll();
}
