//! What the Containerfile and the Kubernetes example describe, as far as that can be run without an engine.

use std::os::unix::fs::{MetadataExt, chown};

use crate::harness::*;

const CONTAINERFILE: &str = include_str!("../../Containerfile");

fn instruction(name: &str) -> &'static str {
    CONTAINERFILE.lines().rev().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap()
}

fn list(name: &str) -> Vec<String> {
    let line = instruction(name);
    serde_json::from_str(&line[line.find('[').unwrap()..]).unwrap()
}

#[test]
#[ignore = "needs root"]
fn the_images_root_is_enough_for_an_unprivileged_pid_1_that_may_write_only_to_its_volume() {
    let bed = TestBed::new(acme());
    Run::of(bed.program(in_repository("deploy/image-root")).args([BINARY, "root"])).exits(0);
    assert!(!bed.path("root/bin/sh").exists() && !bed.path("root/tmp").exists());
    let (volume, user) = (format!("root{}", list("VOLUME")[0]), instruction("USER"));
    let uid = user.split(':').next().unwrap().parse().unwrap();
    chown(bed.path(&volume), Some(uid), Some(uid)).unwrap();
    // A name needs the C library's resolver, and https the root certificates.
    bed.configure(
        "",
        "",
        &format!("[webhooks.tls]\nurl = \"https://localhost:{}/\"\nevents = [\"role.*\"]", free_port()),
    );
    bed.write("root/etc/atlas-audit/config.toml", bed.read("atlas-audit.toml").replace("127.0.0.1", "localhost"));
    bed.write("root/etc/hosts", "127.0.0.1 localhost\n");
    let inside = |arguments: &[String]| {
        let mounts =
            format!("mount --bind root root && mount --bind {volume} {volume} && mount -o remount,bind,ro root");
        let script = format!("{mounts} && exec chroot --userspec={user} root \"$@\"");
        let mut command = bed.program("unshare");
        command.args(["--pid", "--mount", "--fork", "--kill-child", "sh", "-c", &script, "sh"]).args(arguments);
        command.envs(instruction("ENV").split(' ').map(|pair| pair.split_once('=').unwrap()));
        command
    };
    let health = || Run::of(&mut inside(&list("HEALTHCHECK")));
    health().exits(1);

    let mut container = bed.spawn(&mut inside(&[list("ENTRYPOINT"), list("CMD")].concat()));
    container.wait_for("poll finished");
    bed.wait_for("audit.baseline");
    health().exits(0);
    let program =
        |line: &str| Run::of(&mut inside(&[list("ENTRYPOINT"), line.split(' ').map(Into::into).collect()].concat()));
    program("report --from 1d --out /var/lib/atlas-audit/review").exits(0);
    program("backup /var/lib/atlas-audit/copy.db").exits(0);
    program("webhooks test tls").exits(1).says("Connection refused");

    let outer = container.child.id();
    let pid = bed.read(&format!("/proc/{outer}/task/{outer}/children")).trim().to_owned();
    assert!(bed.read(&format!("/proc/{pid}/status")).contains(&format!("NSpid:\t{pid}\t1\n")));
    Run::of(bed.program("sh").args(["-c", &format!("kill -TERM {pid}")])).exits(0);
    assert!(container.child.wait().unwrap().success() && container.log().contains("stopped"));
    health().exits(1).says("no daemon");
    assert_eq!(bed.path(&format!("{volume}/atlas-audit.db")).metadata().unwrap().uid(), uid);
}

#[test]
fn the_health_check_fails_for_a_hang_and_not_for_an_outage() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    bed.fail("/v2/", Answer::with(200, ""));
    let daemon = bed.daemon();
    wait_until("health", || bed.run("healthcheck").code == Some(0));
    bed.run("status").exits(1);
    daemon.signal("STOP");
    wait_until("sickness", || bed.run("healthcheck").err.contains("no poll has finished on schedule"));
}

#[test]
fn the_kubernetes_example_has_a_valid_config_for_its_files() {
    let (bed, manifest) = (TestBed::new(acme()), include_str!("../../deploy/kubernetes.yaml"));
    bed.write("atlas-audit.toml", manifest.split("config.toml: |").nth(1).unwrap().split("---").next().unwrap());
    std::fs::create_dir(bed.path("secrets")).unwrap();
    for path in manifest.lines().filter_map(|line| line.split(", path: ").nth(1)?.strip_suffix('}')) {
        bed.write(path, "https://example.com/a-long-enough-value");
    }
    bed.run("check --offline").exits(0);
    assert!(manifest.contains(&format!("atlas-audit:{}", env!("CARGO_PKG_VERSION"))));
}
