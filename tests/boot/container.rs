//! The image under Podman, by the commands of docs/container.md.

use std::fs;

use crate::guest::{Guest, SECRET, attempt, run, says, step, wait_until};

const MANUAL: &str = include_str!("../../docs/container.md");

/// The manual's command that starts so.
fn command(start: &str) -> String {
    let joined = MANUAL.replace("\\\n", "");
    format!("sudo {}", joined.lines().find(|line| line.starts_with(start)).unwrap())
}

fn inspect(field: &str) -> String {
    run(&format!("sudo docker inspect --format '{{{{{field}}}}}' atlas-audit")).trim().to_owned()
}

/// Shows the container's log if a step fails.
struct Log;

impl Drop for Log {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", attempt("sudo docker ps --all; sudo docker logs --tail 30 atlas-audit").1);
        }
    }
}

pub fn follow_the_manual(guest: &Guest) {
    let _log = Log;
    run("sudo systemctl stop atlas-audit");
    let variables = format!(
        "MONGODB_ATLAS_CLIENT_ID=mdb_sa_id_0\nMONGODB_ATLAS_CLIENT_SECRET={SECRET}\nMONGODB_ATLAS_BASE_URL={}\nATLAS_AUDIT_WEBHOOK_URL={}\n",
        guest.atlas.url(),
        guest.receiver.url()
    );
    fs::write("/srv/checkout/atlas.env", variables).unwrap();
    run("sudo docker load --quiet --input target/image.tar");
    run(&command("docker run"));
    guest.wait_to_hear("audit.baseline");
    let process = format!("/proc/{}", inspect(".State.Pid"));
    let status = fs::read_to_string(format!("{process}/status")).unwrap();
    assert!(status.contains("Uid:\t65532\t") && status.contains("CapBnd:\t0000000000000000\n"), "{status}");
    let (has_written, complaint) = attempt("sudo docker exec --user 0 atlas-audit atlas-audit backup /copy.db");
    let mounts = fs::read_to_string(format!("{process}/mounts")).unwrap();
    let is_read_only = |line: &str| line.split(' ').nth(1) == Some("/") && line.contains(" ro,");
    assert!(!has_written && mounts.lines().any(is_read_only), "{complaint}{mounts}");
    step("the container runs as 65532, with a read-only root and no capabilities");

    guest.add_owner("bob@example.com");
    guest.wait_to_hear("bob@example.com");
    says(&command("docker exec"), "poll");
    wait_until("health", || inspect(".State.Health.Status") == "healthy");
    step("it delivers an alert, and its health check turns healthy");

    run(&command("docker stop"));
    assert_eq!(inspect(".State.ExitCode"), "0");
    says("sudo docker logs atlas-audit", "stopped");
    step("it stops cleanly");

    run("sudo docker rm atlas-audit");
    guest.add_owner("cy@example.com");
    run(&command("docker run"));
    guest.wait_to_hear("cy@example.com");
    assert_eq!(guest.told().iter().filter(|line| line.contains("audit.baseline")).count(), 1);
    says("sudo docker exec atlas-audit atlas-audit events", "bob@example.com");
    says("sudo docker exec atlas-audit atlas-audit verify", "The history is intact");
    run(&command("docker stop"));
    step("a new container on the same volume has the history, and tells what happened meanwhile");
}
