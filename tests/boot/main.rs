//! Tests the life of the package under a real systemd, and of the image under Podman.
//!
//! `.ci/boot` starts this program inside a virtual machine, once at each of two boots.
#![allow(clippy::unwrap_used)]

mod container;
mod guest;
mod operator;
mod package;
#[path = "../fixtures/released.rs"]
mod released;

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use atlas_audit::fake_atlas::{Kind, Org};

use crate::guest::Guest;
use crate::operator::run;

/// The file that the first boot leaves behind, by which the second boot is recognised.
const REBOOT_MARKER: &str = "/var/rebooted";

fn main() {
    // The steps change the whole system, so they must run only in the virtual machine, which has no network device.
    assert!(std::env::current_exe().unwrap() == Path::new("/usr/local/bin/guest"), "only .ci/boot may run this");
    assert_eq!(run("ls /sys/class/net"), "lo\n");

    let guest = Guest::new(initial_org(), 8000);
    if Path::new(REBOOT_MARKER).exists() {
        second_boot(&guest);
    } else {
        first_boot(&guest);
    }
}

fn initial_org() -> Org {
    let mut org = Org::new(0, "Acme");
    org.add_project("prod");
    org.grant("prod", Kind::User, "ada@example.com", &["GROUP_OWNER"]);
    org.age();
    org
}

fn first_boot(guest: &Guest) {
    package::install(guest);
    package::reload(guest);
    package::restart_after_crashes(guest);
    package::stay_down_with_a_bad_config();
    package::run_commands_as_root();
    package::restore(guest);

    fs::write(REBOOT_MARKER, "").unwrap();
    run("sudo systemctl reboot");
    sleep(Duration::MAX);
}

fn second_boot(guest: &Guest) {
    package::resume_after_reboot(guest);
    package::uninstall();
    package::upgrade();
    container::follow_the_manual(&Guest::new(initial_org(), 8004));
    println!("All steps passed.");
}
