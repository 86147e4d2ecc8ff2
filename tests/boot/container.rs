//! Tests the image under Podman, with the commands of docs/container.md.

use std::fs;

use crate::guest::{Guest, SECRET};
use crate::operator::{assert_prints, report_passed, run, try_run, wait_until};

const MANUAL: &str = include_str!("../../docs/container.md");

/// Prints the container's log if it is dropped because a step failed.
struct LogOnFailure;

impl Drop for LogOnFailure {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", try_run("sudo docker ps --all; sudo docker logs --tail 30 atlas-audit").output);
        }
    }
}

pub fn follow_the_manual(guest: &Guest) {
    let _log_on_failure = LogOnFailure;
    start(guest);
    check_confinement();
    deliver_an_alert(guest);
    stop();
    replace_the_container(guest);
}

fn start(guest: &Guest) {
    run("sudo systemctl stop atlas-audit");

    let atlas_url = guest.atlas.url();
    let receiver_url = guest.receiver.url();
    let variables = format!(
        "MONGODB_ATLAS_CLIENT_ID=mdb_sa_id_0\n\
         MONGODB_ATLAS_CLIENT_SECRET={SECRET}\n\
         MONGODB_ATLAS_BASE_URL={atlas_url}\n\
         ATLAS_AUDIT_WEBHOOK_URL={receiver_url}\n"
    );
    fs::write("/srv/checkout/atlas.env", variables).unwrap();

    run("sudo docker load --quiet --input target/image.tar");
    run(&manual_command("docker run"));
    guest.wait_for_alert("audit.baseline");
}

fn check_confinement() {
    let pid = inspect(".State.Pid");
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    assert!(status.contains("Uid:\t65532\t"), "{status}");
    assert!(status.contains("CapBnd:\t0000000000000000\n"), "{status}");

    let write_to_root = try_run("sudo docker exec --user 0 atlas-audit atlas-audit backup /copy.db");
    assert!(!write_to_root.succeeded, "{}", write_to_root.output);

    let mounts = fs::read_to_string(format!("/proc/{pid}/mounts")).unwrap();
    let has_read_only_root = mounts.lines().any(|line| line.split(' ').nth(1) == Some("/") && line.contains(" ro,"));
    assert!(has_read_only_root, "{mounts}");
    report_passed("the container runs as 65532, with a read-only root and no capabilities");
}

fn deliver_an_alert(guest: &Guest) {
    guest.add_owner("bob@example.com");
    guest.wait_for_alert("bob@example.com");
    assert_prints(&manual_command("docker exec"), "poll");
    wait_until("health", || inspect(".State.Health.Status") == "healthy");
    report_passed("it delivers an alert, and its health check turns healthy");
}

fn stop() {
    run(&manual_command("docker stop"));
    assert_eq!(inspect(".State.ExitCode"), "0");
    assert_prints("sudo docker logs atlas-audit", "stopped");
    report_passed("it stops cleanly");
}

fn replace_the_container(guest: &Guest) {
    run("sudo docker rm atlas-audit");
    guest.add_owner("cy@example.com");
    run(&manual_command("docker run"));

    guest.wait_for_alert("cy@example.com");
    assert_eq!(guest.count_alerts("audit.baseline"), 1);
    assert_prints("sudo docker exec atlas-audit atlas-audit events", "bob@example.com");
    assert_prints("sudo docker exec atlas-audit atlas-audit verify", "The history is intact");

    run(&manual_command("docker stop"));
    report_passed("a new container on the same volume has the history, and tells what happened meanwhile");
}

/// Returns the manual's first command that starts with `prefix`, on one line and with `sudo` before it.
fn manual_command(prefix: &str) -> String {
    let joined_lines = MANUAL.replace("\\\n", "");
    let command = joined_lines.lines().find(|line| line.starts_with(prefix)).unwrap();
    format!("sudo {command}")
}

/// Returns one field of the container's state, such as `.State.Pid`.
fn inspect(field: &str) -> String {
    let template = ["{{", field, "}}"].concat();
    run(&format!("sudo docker inspect --format '{template}' atlas-audit")).trim().to_owned()
}
