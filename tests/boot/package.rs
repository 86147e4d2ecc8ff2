//! Tests the Debian package under systemd, with the commands of docs/operating.md.
//!
//! Each step starts from the state that the one before it left.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use atlas_audit::fake_atlas::Answer;
use serde_json::Value;

use crate::guest::{Guest, SECRET};
use crate::operator::{
    assert_prints, documented, install_editor, journal, manual_script, report_passed, run, try_run, unit_property,
    wait_until,
};
use crate::released;

const CONFIG: &str = "/etc/atlas-audit/config.toml";
const DROP_IN_DIRECTORY: &str = "/etc/systemd/system/atlas-audit.service.d";

pub fn install(guest: &Guest) {
    let config = guest.fill_in_config(include_str!("../../config/atlas-audit.toml"));
    install_editor(&[("atlas", SECRET), ("webhook", &guest.receiver.url()), ("config", &config)]);
    run(manual_script("Install the service"));

    assert_eq!(unit_property("ActiveState"), "active");
    assert_eq!(unit_property("Type"), "notify");
    assert_eq!(unit_property("UnitFileState"), "enabled");
    wait_until("a status", || unit_property("StatusText").starts_with("poll finished"));
    report_passed("install, enable --now and readiness");

    assert!(!try_run("sudo -u atlas-audit cat /etc/atlas-audit/secrets/atlas").succeeded);
    guest.wait_for_alert("audit.baseline");
    report_passed("credentials that only root can read arrive through LoadCredential");

    guest.add_owner("bob@example.com");
    guest.wait_for_alert("bob@example.com");
    report_passed("the fast lane delivers an alert");
}

pub fn reload(guest: &Guest) {
    let good_config = fs::read_to_string(CONFIG).unwrap();
    let pid = unit_property("MainPID");

    fs::write(CONFIG, format!("schedul = 1\n{good_config}")).unwrap();
    assert!(!try_run(documented("sudo systemctl reload atlas-audit")).succeeded, "a bad config fails the reload");
    wait_until("the error", || journal("-p err").contains("reload failed, keeping the old configuration"));

    // The poll that follows the next reload is to log a warning.
    guest.atlas.intercept(
        |request, _| {
            if request.path().ends_with("/databaseUsers") { Some(Answer::with(200, "")) } else { None }
        },
    );

    fs::write(CONFIG, format!("schedule = \"10s\"\n{good_config}")).unwrap();
    run("sudo systemctl reload atlas-audit");
    wait_until("the reload", || journal("").contains("configuration reloaded"));
    assert_eq!(unit_property("MainPID"), pid);
    assert_eq!(unit_property("ActiveState"), "active");
    report_passed("reload with a bad config and a good one");

    wait_until("a warning", || journal("-p warning..warning").contains("database_users"));
    guest.atlas.intercept(|_, _| None);
    assert!(journal("-p info..info").contains("poll finished"));
    assert!(!journal("-p warning").contains("poll finished"));
    assert!(!journal("").contains("<6>"));
    assert!(!journal("").contains(SECRET));
    report_passed("journal priorities");
}

pub fn restart_after_crashes(guest: &Guest) {
    assert_eq!(unit_property("WatchdogUSec"), "5min");
    assert_eq!(unit_property("RestartUSec"), "2min");

    // The packaged times are too long to wait for.
    fs::create_dir(DROP_IN_DIRECTORY).unwrap();
    fs::write(format!("{DROP_IN_DIRECTORY}/impatient.conf"), "[Service]\nWatchdogSec=15\nRestartSec=1\n").unwrap();
    run("sudo systemctl daemon-reload");

    restart_after_signal(guest, "KILL", "cy@example.com", "signal");
    restart_after_signal(guest, "STOP", "di@example.com", "watchdog");
}

/// Signals the service and adds an owner while it is down. `unit_result` is the cause of failure that systemd logs.
fn restart_after_signal(guest: &Guest, signal: &str, new_owner: &str, unit_result: &str) {
    let old_pid = unit_property("MainPID");
    run(&format!("sudo sh -c 'kill -{signal} {old_pid}'"));

    guest.add_owner(new_owner);
    guest.wait_for_alert(new_owner);
    assert_ne!(unit_property("MainPID"), old_pid);
    assert!(journal("").contains(&format!("Failed with result '{unit_result}'")));
    report_passed(&format!("after SIG{signal} it is restarted, and tells what happened meanwhile"));
}

pub fn stay_down_with_a_bad_config() {
    let good_config = fs::read_to_string(CONFIG).unwrap();
    fs::write(CONFIG, "schedul = 1").unwrap();
    assert!(!try_run("sudo systemctl restart atlas-audit").succeeded);

    let started_at = unit_property("ExecMainStartTimestampMonotonic");
    sleep(Duration::from_secs(5));
    assert_eq!(unit_property("ActiveState"), "failed");
    assert_eq!(unit_property("ExecMainStatus"), "2");
    assert_eq!(unit_property("ExecMainStartTimestampMonotonic"), started_at);

    fs::write(CONFIG, good_config).unwrap();
    report_passed("a wrong config does not loop");
}

/// Opens the database as root, both while the service is stopped and while it runs.
pub fn run_commands_as_root() {
    run("sudo systemctl stop atlas-audit");
    run_status_backup_and_report("stop");

    run("sudo systemctl start atlas-audit");
    wait_until("a good status", || try_run(documented("sudo atlas-audit status")).succeeded);
    run_status_backup_and_report("start");

    report_passed("root's status, backup and report leave the service its files");
}

fn run_status_backup_and_report(report_directory: &str) {
    try_run("sudo atlas-audit status");
    run(&format!("sudo rm -f FILE; {}", documented("sudo atlas-audit backup FILE")));
    run(&format!("sudo atlas-audit report --from 1d --out {report_directory}"));
    assert_files_are_private_to_the_service();
}

/// Restores the last backup, after which a later change must be reported a second time.
pub fn restore(guest: &Guest) {
    guest.add_owner("ed@example.com");
    guest.wait_for_alert("ed@example.com");

    assert_prints(manual_script("Backup and restore"), "The history is intact");
    wait_until("the change since the backup", || guest.count_alerts("ed@") == 2);
    assert_files_are_private_to_the_service();
    report_passed("restore");
}

/// The stand-in Atlas starts anew at each boot, so the service finds that the four added owners have been removed.
pub fn resume_after_reboot(guest: &Guest) {
    guest.wait_for_alert("ed@example.com");

    let alerts = guest.alerts();
    assert!(alerts.iter().all(|alert| alert.contains("member.removed") || alert.contains("audit.")), "{alerts:?}");
    assert_eq!(guest.count_alerts("audit.baseline"), 0);
    assert_prints("sudo atlas-audit verify", "The history is intact");
    report_passed("after a reboot it goes on from where it was");
}

pub fn uninstall() {
    uninstall_with("sudo apt remove atlas-audit");
    assert!(Path::new(CONFIG).exists());

    uninstall_with("sudo apt purge atlas-audit");
    assert!(!Path::new(CONFIG).exists());

    report_passed("remove and purge keep the history, and say so");
}

fn uninstall_with(command: &str) {
    assert_prints(&format!("{} -y", documented(command)), "the history in /var/lib/atlas-audit is kept");
    assert!(Path::new("/var/lib/atlas-audit/atlas-audit.db").exists());
    assert_eq!(unit_property("ActiveState"), "inactive");
}

pub fn upgrade() {
    let (org, fixture) = released::load(released::FORMAT_1);
    let guest = Guest::new(org, 8002);
    install_old_release();
    let config = configure_old_release(&guest);

    run(&format!("{}\nsudo systemctl start atlas-audit", manual_script("Upgrade")));
    guest.wait_for_alert("audit.recovered");

    // The two alerts that the old release had queued are delivered first.
    let events = guest.receiver.bodies();
    let (queued_events, new_events) = events.split_at(2);
    let queued_ids: Value = queued_events.iter().map(|event| event["id"].clone()).collect();
    let new_types: Vec<&Value> = new_events.iter().map(|event| &event["type"]).collect();
    assert_eq!(queued_ids, fixture["queued"]);
    assert_eq!(new_types, ["audit.baseline", "audit.recovered"]);

    assert_eq!(fs::read_to_string(CONFIG).unwrap(), config);
    assert_prints(&format!("sudo atlas-audit verify --head {}", fixture["head"]), "holds the given head");
    assert_prints("sudo ls /var/lib/atlas-audit", "atlas-audit.db.v1-");
    assert_files_are_private_to_the_service();
    report_passed("an upgrade over the released config and a format-1 database asks nothing, and invents nothing");
}

/// Installs a stand-in package with the released conffile, and a database that the released binary wrote.
fn install_old_release() {
    run("mkdir -p ~/old/DEBIAN && cd ~/old && install -Dm640 /srv/checkout/tests/fixtures/config-0.1.toml etc/atlas-audit/config.toml
         echo /etc/atlas-audit/config.toml >DEBIAN/conffiles
         printf 'Package: atlas-audit\nVersion: 0.1.0\nArchitecture: all\nMaintainer: none\nDescription: none\n' >DEBIAN/control
         dpkg-deb --root-owner-group --build . ../old.deb && sudo dpkg -i ../old.deb
         sudo sh -c 'rm /var/lib/atlas-audit/*'
         sudo install -o atlas-audit -g atlas-audit -m600 /srv/checkout/tests/fixtures/format-1.db /var/lib/atlas-audit/atlas-audit.db");
}

/// Edits the old release's config to match its database, and returns the text.
fn configure_old_release(guest: &Guest) -> String {
    let example = fs::read_to_string(CONFIG).unwrap();
    let mut config = guest
        .fill_in_config(&example)
        .replace("organizations.main", "organizations.acme")
        .replace("webhooks.default", "webhooks.main");
    config += "[policy]\nallowed_domains = [\"example.com\"]\n";

    fs::write(CONFIG, &config).unwrap();
    fs::write("/etc/atlas-audit/secrets/webhook", guest.receiver.url()).unwrap();
    config
}

#[track_caller]
fn assert_files_are_private_to_the_service() {
    assert_eq!(run("sudo find /var/lib/atlas-audit ! -user atlas-audit -o -perm /077"), "");
}
