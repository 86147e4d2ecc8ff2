//! Tests the daemon as the systemd unit runs it: unprivileged, and within the unit's system call filter. These tests
//! need root.

use std::collections::BTreeSet;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::harness::*;

/// The id of the user and the group "nobody".
const NOBODY: u32 = 65534;
const UNIT: &str = include_str!("../../deploy/atlas-audit.service");

/// Returns a command that runs as nobody. The first call gives that user the test's folder and a copy of the binary,
/// because the original may be in a folder that they cannot enter.
fn unprivileged_command(bed: &TestBed, program: &str) -> Command {
    if !bed.path("atlas-audit").exists() {
        Run::of(bed.program("cp").args([BINARY, "atlas-audit"])).exits(0);
        chown(bed.dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
    }

    let mut command = bed.program(program);
    command.uid(NOBODY).gid(NOBODY);
    command
}

/// Returns every value that the unit assigns to a setting, in order.
fn unit_values(setting: &str) -> Vec<&'static str> {
    let prefix = format!("{setting}=");
    UNIT.lines().filter_map(|line| line.strip_prefix(&prefix)).collect()
}

/// Returns the system calls that a name in a filter stands for. A name such as `@system-service` is a group, which may
/// contain other groups.
fn expand_filter_name(name: &str) -> BTreeSet<String> {
    if !name.starts_with('@') {
        return BTreeSet::from([name.to_owned()]);
    }

    let listing = Run::of(Command::new("systemd-analyze").args(["syscall-filter", name])).exits(0).out;
    let mut calls = BTreeSet::new();
    // The first line repeats the group's name.
    for line in listing.lines().skip(1).map(str::trim) {
        if !line.is_empty() && !line.starts_with('#') {
            calls.extend(expand_filter_name(line));
        }
    }
    calls
}

/// Returns the system calls that the unit allows. A filter that starts with `~` removes calls from the earlier ones.
fn allowed_system_calls() -> BTreeSet<String> {
    let mut allowed = BTreeSet::new();
    for filter in unit_values("SystemCallFilter") {
        let calls: BTreeSet<String> = filter.trim_start_matches('~').split(' ').flat_map(expand_filter_name).collect();
        if filter.starts_with('~') {
            allowed.retain(|call| !calls.contains(call));
        } else {
            allowed.extend(calls);
        }
    }
    allowed
}

fn send_signal(pid: &str, signal: &str) {
    Run::of(Command::new("sh").args(["-c", &format!("kill -{signal} {pid}")])).exits(0);
}

/// Runs the daemon under strace while it polls, reloads, delivers, serves the site and stops. Returns the trace.
fn trace_daemon() -> String {
    let bed = TestBed::new(acme());
    // The receiver speaks no TLS, but this webhook makes the daemon resolve a name and start a handshake.
    let tls_webhook = format!("[webhooks.tls]\nurl = \"https://localhost:{}/\"", bed.receiver.port());
    let timing = "schedule = \"* * * * * *\"\nwatch_interval = \"1s\"";
    bed.configure(timing, "", &format!("{tls_webhook}\n[http]\nlisten = \"127.0.0.1:0\""));

    let mut strace = unprivileged_command(&bed, "strace");
    strace.args(["-f", "-qq", "-o", "trace", "./atlas-audit", "run"]).env("NOTIFY_SOCKET", bed.path("notify"));
    let mut daemon = bed.spawn(&mut strace);
    bed.wait_for("audit.baseline");

    // The spawned process is strace. The daemon's own id is the first word of the trace.
    let pid = bed.read("trace").split(' ').next().unwrap().to_owned();
    send_signal(&pid, "HUP");
    daemon.wait_for("configuration reloaded");

    bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
    bed.wait_for("member.added");
    for route in ["/", "/metrics", "/events.csv"] {
        assert_eq!(get(&format!("{}{route}", daemon.site()), &[]).status, 200);
    }

    send_signal(&pid, "TERM");
    assert!(daemon.child.wait().unwrap().success());
    bed.read("trace")
}

struct SystemCall<'a> {
    name: &'a str,
    arguments: &'a str,
}

/// Parses a line of the form `PID name(arguments) = result`.
fn parse_system_call(line: &str) -> Option<SystemCall<'_>> {
    let (_pid, call) = line.split_once(' ')?;
    let (name, arguments) = call.trim().split_once('(')?;
    Some(SystemCall { name, arguments })
}

#[test]
#[ignore = "needs root, strace and systemd-analyze"]
fn the_daemon_makes_no_system_call_that_the_unit_forbids() {
    let allowed = allowed_system_calls();
    assert!(allowed.contains("read"));
    assert!(!allowed.contains("fchown"));

    let trace = trace_daemon();
    let calls: Vec<SystemCall> = trace.lines().filter_map(parse_system_call).collect();
    // A name with a space comes from a line about a signal or a resumed call.
    let used: BTreeSet<String> =
        calls.iter().filter(|call| !call.name.contains(' ')).map(|call| call.name.to_owned()).collect();
    assert!(used.contains("fsync"));
    assert!(used.contains("accept4"));
    assert_eq!(&used - &allowed, BTreeSet::new());

    let families = unit_values("RestrictAddressFamilies")[0];
    for SystemCall { name, arguments } in calls {
        if name == "socket" {
            let is_allowed = families.split(' ').any(|family| arguments.starts_with(&format!("{family},")));
            assert!(is_allowed, "{arguments}");
        }

        // MemoryDenyWriteExecute forbids memory that is writable and executable, and making memory executable later.
        assert!(!arguments.contains("PROT_WRITE|PROT_EXEC"), "{arguments}");
        if name == "mprotect" {
            assert!(!arguments.contains("PROT_EXEC"), "{arguments}");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn root_can_use_the_services_database_without_changing_the_owner_of_its_files() {
    let bed = TestBed::new(acme());
    let poll_as_service = || Run::of(unprivileged_command(&bed, "./atlas-audit").arg("poll")).exits(0);
    poll_as_service();
    std::fs::remove_file(bed.path("atlas-audit.db.lock")).unwrap();

    for command in ["status", "access", "verify", "deliveries retry", "poll"] {
        bed.run(command).exits(0);
        for entry in std::fs::read_dir(bed.dir.path()).unwrap() {
            let file = entry.unwrap();
            if file.file_name().to_string_lossy().contains(".db") {
                assert_eq!(file.metadata().unwrap().uid(), NOBODY, "{file:?} after {command}");
            }
        }
    }
    poll_as_service();
}
