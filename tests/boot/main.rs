//! The life of the package under a real systemd, and of the image under Podman. `.ci/boot` starts this inside a virtual machine, once at each boot.
#![allow(clippy::unwrap_used)]

mod container;
mod guest;
#[path = "../fixtures/released.rs"]
mod released;

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use atlas_audit::fake_atlas::{Answer, Kind, Org};
use guest::*;

const REBOOTED: &str = "/var/rebooted";

fn main() {
    assert!(std::env::current_exe().unwrap() == Path::new("/usr/local/bin/guest"), "only .ci/boot may run this");
    assert_eq!(run("ls /sys/class/net"), "lo\n");
    let mut org = Org::new(0, "Acme");
    org.add_project("prod");
    org.grant("prod", Kind::User, "ada@example.com", &["GROUP_OWNER"]);
    org.age();
    let guest = Guest::new(org.clone(), 8000);
    if Path::new(REBOOTED).exists() {
        after_the_reboot(&guest);
        uninstall();
        upgrade();
        container::follow_the_manual(&Guest::new(org, 8004));
        return println!("All steps passed.");
    }
    install(&guest);
    reload(&guest);
    crash(&guest);
    back_up_and_restore(&guest);
    fs::write(REBOOTED, "").unwrap();
    run("sudo systemctl reboot");
    sleep(Duration::MAX);
}

fn install(guest: &Guest) {
    let config = guest.filled_in(include_str!("../../config/atlas-audit.toml"));
    will_type(&[("atlas", SECRET), ("webhook", &guest.receiver.url()), ("config", &config)]);
    run(manual("Install the service"));
    assert_eq!([property("ActiveState"), property("Type"), property("UnitFileState")], ["active", "notify", "enabled"]);
    wait_until("a status", || property("StatusText").starts_with("poll finished"));
    step("install, enable --now and readiness");

    assert!(!attempt("sudo -u atlas-audit cat /etc/atlas-audit/secrets/atlas").0);
    guest.wait_to_hear("audit.baseline");
    step("credentials that only root can read arrive through LoadCredential");
    guest.add_owner("bob@example.com");
    guest.wait_to_hear("bob@example.com");
    step("the fast lane delivers an alert");
}

fn reload(guest: &Guest) {
    let (good, pid) = (fs::read_to_string(CONFIG).unwrap(), property("MainPID"));
    fs::write(CONFIG, format!("schedul = 1\n{good}")).unwrap();
    assert!(!attempt(quoted("sudo systemctl reload atlas-audit")).0, "a bad config fails the reload");
    wait_until("the error", || journal("-p err").contains("reload failed, keeping the old configuration"));
    guest.atlas.intercept(|request, _| request.path().ends_with("/databaseUsers").then(|| Answer::with(200, "")));
    fs::write(CONFIG, format!("schedule = \"10s\"\n{good}")).unwrap();
    run("sudo systemctl reload atlas-audit");
    wait_until("the reload", || journal("").contains("configuration reloaded"));
    assert_eq!([property("MainPID"), property("ActiveState")], [&pid, "active"]);
    step("reload with a bad config and a good one");

    wait_until("a warning", || journal("-p warning..warning").contains("database_users"));
    guest.atlas.intercept(|_, _| None);
    assert!(journal("-p info..info").contains("poll finished") && !journal("-p warning").contains("poll finished"));
    assert!(!journal("").contains("<6>") && !journal("").contains(SECRET));
    step("journal priorities");
}

fn crash(guest: &Guest) {
    assert_eq!([property("WatchdogUSec"), property("RestartUSec")], ["5min", "2min"]);
    fs::create_dir("/etc/systemd/system/atlas-audit.service.d").unwrap();
    fs::write("/etc/systemd/system/atlas-audit.service.d/impatient.conf", "[Service]\nWatchdogSec=15\nRestartSec=1\n")
        .unwrap();
    run("sudo systemctl daemon-reload");
    for (signal, owner, verdict) in [("KILL", "cy@example.com", "'signal'"), ("STOP", "di@example.com", "'watchdog'")] {
        let pid = property("MainPID");
        run(&format!("sudo sh -c 'kill -{signal} {pid}'"));
        guest.add_owner(owner);
        guest.wait_to_hear(owner);
        assert!(property("MainPID") != pid && journal("").contains(&format!("Failed with result {verdict}")));
        step(&format!("after SIG{signal} it is restarted, and tells what happened meanwhile"));
    }

    let good = fs::read_to_string(CONFIG).unwrap();
    fs::write(CONFIG, "schedul = 1").unwrap();
    assert!(!attempt("sudo systemctl restart atlas-audit").0);
    let started = property("ExecMainStartTimestampMonotonic");
    sleep(Duration::from_secs(5));
    let state = ["ActiveState", "ExecMainStatus", "ExecMainStartTimestampMonotonic"].map(property);
    assert_eq!(state, ["failed", "2", &started]);
    fs::write(CONFIG, good).unwrap();
    step("a wrong config does not loop");
}

fn back_up_and_restore(guest: &Guest) {
    for service in ["stop", "start"] {
        run(&format!("sudo systemctl {service} atlas-audit"));
        wait_until("a good status", || service == "stop" || attempt(quoted("sudo atlas-audit status")).0);
        attempt("sudo atlas-audit status");
        run(&format!("sudo rm -f FILE; {}", quoted("sudo atlas-audit backup FILE")));
        run(&format!("sudo atlas-audit report --from 1d --out {service}"));
        files_are_the_services();
    }
    step("root's status, backup and report leave the service its files");

    guest.add_owner("ed@example.com");
    guest.wait_to_hear("ed@example.com");
    says(manual("Backup and restore"), "The history is intact");
    wait_until("the change since the backup", || guest.told().iter().filter(|it| it.contains("ed@")).count() == 2);
    files_are_the_services();
    step("restore");
}

/// Atlas is as it was at the first boot, without the four who were added.
fn after_the_reboot(guest: &Guest) {
    guest.wait_to_hear("ed@example.com");
    assert!(
        guest.told().iter().all(|line| line.contains("member.removed") || line.contains("audit.")),
        "{:?}",
        guest.told()
    );
    assert!(!guest.told().concat().contains("audit.baseline"));
    says("sudo atlas-audit verify", "The history is intact");
    step("after a reboot it goes on from where it was");
}

fn uninstall() {
    for verb in ["remove", "purge"] {
        says(
            &format!("{} -y", quoted(&format!("sudo apt {verb} atlas-audit"))),
            "the history in /var/lib/atlas-audit is kept",
        );
        assert!(Path::new("/var/lib/atlas-audit/atlas-audit.db").exists() && property("ActiveState") == "inactive");
        assert_eq!(Path::new(CONFIG).exists(), verb == "remove");
    }
    step("remove and purge keep the history, and say so");
}

/// The old package is a stand-in with the released conffile. The database is one that the released binary wrote.
fn upgrade() {
    let (org, kept) = released::load(released::FORMAT_1);
    let guest = Guest::new(org, 8002);
    run("mkdir -p ~/old/DEBIAN && cd ~/old && install -Dm640 /srv/checkout/tests/fixtures/config-0.1.toml etc/atlas-audit/config.toml
         echo /etc/atlas-audit/config.toml >DEBIAN/conffiles
         printf 'Package: atlas-audit\nVersion: 0.1.0\nArchitecture: all\nMaintainer: none\nDescription: none\n' >DEBIAN/control
         dpkg-deb --root-owner-group --build . ../old.deb && sudo dpkg -i ../old.deb
         sudo sh -c 'rm /var/lib/atlas-audit/*'
         sudo install -o atlas-audit -g atlas-audit -m600 /srv/checkout/tests/fixtures/format-1.db /var/lib/atlas-audit/atlas-audit.db");
    let config =
        guest.filled_in(&fs::read_to_string(CONFIG).unwrap()).replace("organizations.main", "organizations.acme");
    let config =
        config.replace("webhooks.default", "webhooks.main") + "[policy]\nallowed_domains = [\"example.com\"]\n";
    fs::write(CONFIG, &config).unwrap();
    fs::write("/etc/atlas-audit/secrets/webhook", guest.receiver.url()).unwrap();

    run(&format!("{}\nsudo systemctl start atlas-audit", manual("Upgrade")));
    guest.wait_to_hear("audit.recovered");
    let events = guest.receiver.bodies();
    assert_eq!(events[..2].iter().map(|it| it["id"].clone()).collect::<serde_json::Value>(), kept["queued"]);
    assert_eq!(events[2..].iter().map(|it| &it["type"]).collect::<Vec<_>>(), ["audit.baseline", "audit.recovered"]);
    assert_eq!(fs::read_to_string(CONFIG).unwrap(), config);
    says(&format!("sudo atlas-audit verify --head {}", kept["head"]), "holds the given head");
    says("sudo ls /var/lib/atlas-audit", "atlas-audit.db.v1-");
    files_are_the_services();
    step("an upgrade over the released config and a format-1 database asks nothing, and invents nothing");
}
