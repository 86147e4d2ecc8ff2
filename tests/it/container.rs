//! What the Containerfile and the Kubernetes example describe, as far as that can be run without a container engine.

use std::os::unix::fs::{MetadataExt, chown};
use std::process::Command;

use crate::harness::*;

const CONTAINERFILE: &str = include_str!("../../Containerfile");

/// Returns the arguments of the Containerfile's last instruction of this name.
fn instruction(name: &str) -> &'static str {
    let prefix = format!("{name} ");
    CONTAINERFILE.lines().rev().find_map(|line| line.strip_prefix(&prefix)).unwrap()
}

/// Returns the JSON array in which an instruction ends, as in `CMD ["run"]`.
fn instruction_array(name: &str) -> Vec<String> {
    let arguments = instruction(name);
    let start = arguments.find('[').unwrap();
    serde_json::from_str(&arguments[start..]).unwrap()
}

/// Returns the path of the image's volume, relative to the test's folder.
fn volume() -> String {
    format!("root{}", instruction_array("VOLUME")[0])
}

/// Prepares a command to run as in the container: as PID 1 and as the image's user, with only the volume writable.
fn command_in_container(bed: &TestBed, arguments: &[String]) -> Command {
    let volume = volume();
    let user = instruction("USER");
    let mounts = format!("mount --bind root root && mount --bind {volume} {volume} && mount -o remount,bind,ro root");
    let script = format!("{mounts} && exec chroot --userspec={user} root \"$@\"");

    let mut command = bed.program("unshare");
    command.args(["--pid", "--mount", "--fork", "--kill-child", "sh", "-c", &script, "sh"]);
    command.args(arguments);
    for assignment in instruction("ENV").split(' ') {
        let (name, value) = assignment.split_once('=').unwrap();
        command.env(name, value);
    }
    command
}

fn run_entrypoint(bed: &TestBed, arguments: &str) -> Run {
    let mut command = command_in_container(bed, &instruction_array("ENTRYPOINT"));
    Run::of(command.args(arguments.split(' ')))
}

fn run_health_check(bed: &TestBed) -> Run {
    Run::of(&mut command_in_container(bed, &instruction_array("HEALTHCHECK")))
}

/// Writes a config with a host name, which needs the C library's resolver, and https, which needs root certificates.
fn configure_container(bed: &TestBed) {
    let tls_webhook = format!("[webhooks.tls]\nurl = \"https://localhost:{}/\"\nevents = [\"role.*\"]", free_port());
    bed.configure("", "", &tls_webhook);
    let config = bed.read("atlas-audit.toml").replace("127.0.0.1", "localhost");
    bed.write("root/etc/atlas-audit/config.toml", config);
    bed.write("root/etc/hosts", "127.0.0.1 localhost\n");
}

#[test]
#[ignore = "needs root"]
fn the_images_root_is_enough_for_an_unprivileged_pid_1_that_may_write_only_to_its_volume() {
    let bed = TestBed::new(acme());
    Run::of(bed.program(in_repository("deploy/image-root")).args([BINARY, "root"])).exits(0);
    assert!(!bed.path("root/bin/sh").exists());
    assert!(!bed.path("root/tmp").exists());

    let volume = bed.path(&volume());
    let uid: u32 = instruction("USER").split(':').next().unwrap().parse().unwrap();
    chown(&volume, Some(uid), Some(uid)).unwrap();
    configure_container(&bed);
    run_health_check(&bed).exits(1);

    let default_command = [instruction_array("ENTRYPOINT"), instruction_array("CMD")].concat();
    let mut container = bed.spawn(&mut command_in_container(&bed, &default_command));
    container.wait_for("poll finished");
    bed.wait_for("audit.baseline");
    run_health_check(&bed).exits(0);
    run_entrypoint(&bed, "report --from 1d --out /var/lib/atlas-audit/review").exits(0);
    run_entrypoint(&bed, "backup /var/lib/atlas-audit/copy.db").exits(0);
    run_entrypoint(&bed, "webhooks test tls").exits(1).says("Connection refused");

    // The daemon is the only child of `unshare`, and has PID 1 in its own namespace.
    let unshare_pid = container.child.id();
    let children = bed.read(&format!("/proc/{unshare_pid}/task/{unshare_pid}/children"));
    let daemon_pid = children.trim();
    let daemon_status = bed.read(&format!("/proc/{daemon_pid}/status"));
    assert!(daemon_status.contains(&format!("NSpid:\t{daemon_pid}\t1\n")));

    Run::of(bed.program("sh").args(["-c", &format!("kill -TERM {daemon_pid}")])).exits(0);
    assert!(container.child.wait().unwrap().success());
    assert!(container.log().contains("stopped"));
    run_health_check(&bed).exits(1).says("no daemon");
    assert_eq!(volume.join("atlas-audit.db").metadata().unwrap().uid(), uid);
}

#[test]
fn the_health_check_fails_when_the_daemon_hangs_but_not_when_atlas_is_down() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    bed.fail("/v2/", Answer::with(200, ""));
    let daemon = bed.daemon();
    wait_until("the health check to pass", || bed.run("healthcheck").code == Some(0));
    bed.run("status").exits(1);

    daemon.signal("STOP");
    wait_until("the health check to fail", || bed.run("healthcheck").err.contains("no poll has finished on schedule"));
}

#[test]
fn the_kubernetes_example_has_a_valid_config_and_names_this_version() {
    let manifest = include_str!("../../deploy/kubernetes.yaml");
    let bed = TestBed::new(acme());
    let from_config = manifest.split("config.toml: |").nth(1).unwrap();
    let config = from_config.split("---").next().unwrap();
    bed.write("atlas-audit.toml", config);

    // The manifest mounts each secret with a line that ends like `, path: secrets/name}`.
    std::fs::create_dir(bed.path("secrets")).unwrap();
    for line in manifest.lines() {
        if let Some(rest) = line.split(", path: ").nth(1)
            && let Some(path) = rest.strip_suffix('}')
        {
            bed.write(path, "https://example.com/a-long-enough-value");
        }
    }

    bed.run("check --offline").exits(0);
    assert!(manifest.contains(&format!("atlas-audit:{}", env!("CARGO_PKG_VERSION"))));
}
