//! The daemon when it runs unattended: its schedule, signals, reloads and heartbeat, systemd's watchdog, and the demo.

use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use crate::harness::*;

const EVERY_SECOND: &str = "schedule = \"1s\"";

#[test]
fn cron_polls_never_overlap_and_a_poll_without_changes_logs_one_line() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.configure("schedule = \"* * * * * *\"", USERS_ONLY, "");

    // Each poll starts by listing the projects, which is made to take longer than the schedule's period.
    let delay = Duration::from_millis(1500);
    let (start_sender, start_receiver) = std::sync::mpsc::channel();
    bed.atlas.intercept(move |request, state| {
        if !request.path().ends_with("/groups") {
            return None;
        }
        let _ = start_sender.send(request.at);
        Some(state.answer(request).after(delay))
    });

    let mut daemon = bed.spawn(bed.command("run").env("JOURNAL_STREAM", "8:1"));
    wait_until("three polls", || daemon.polls() >= 3);
    daemon.stop("TERM");

    let starts: Vec<Instant> = start_receiver.try_iter().collect();
    for pair in starts.windows(2) {
        assert!(pair[1] - pair[0] >= delay);
    }

    // "<6>" is the journal's prefix for the level info. The two extra lines are for starting and stopping.
    let log = daemon.log();
    assert!(log.lines().all(|line| line.starts_with("<6>")), "{log}");
    assert_eq!(log.lines().count(), daemon.polls() + 2, "{log}");
    assert!(bed.atlas.state().auth.tokens.is_empty());
}

#[test]
fn the_daemon_stops_cleanly_in_the_middle_of_a_poll() {
    for signal in ["TERM", "INT"] {
        let bed = TestBed::new(acme());
        bed.configure("log_format = \"json\"", USERS_ONLY, "");
        bed.fail("/users", Answer::with(200, "").after(Duration::from_secs(3600)));
        let mut daemon = bed.daemon();
        wait_until("the poll", || bed.requests("/users") > 0);
        daemon.stop(signal);

        let lines: Vec<Value> = daemon.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!(text(lines.last().unwrap(), "/message"), "stopped");
        assert!(bed.atlas.state().auth.tokens.is_empty());
    }
}

#[test]
fn sighup_reloads_the_config_and_keeps_the_old_one_if_the_new_one_is_invalid() {
    let bed = TestBed::new(acme());
    let new_receiver = Receiver::start().unwrap();
    bed.configure(EVERY_SECOND, USERS_ONLY, "");
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");

    bed.configure("shedule = 1", USERS_ONLY, "");
    daemon.signal("HUP");
    daemon.wait_for("keeping the old configuration");
    bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
    bed.wait_for("member.added");

    bed.configure(EVERY_SECOND, USERS_ONLY, &format!("[webhooks.added]\nurl = \"{}\"", new_receiver.url()));
    daemon.signal("HUP");
    daemon.wait_for("configuration reloaded");
    bed.atlas.edit(|org| org.grant("dev", User, BOB, &[]));
    wait_until("the new webhook", || types(&new_receiver.bodies()) == ["member.removed"]);
    assert_eq!(bed.atlas.state().auth.minted, 1, "a reload keeps the token");
}

#[test]
fn a_rotated_secret_file_is_read_without_a_signal() {
    let bed = TestBed::new(acme());
    let secret = bed.use_client_secret_file("secret");
    bed.write("secret", "expired");
    let _daemon = bed.daemon();
    bed.wait_for("audit.failing");

    bed.write("secret", secret);
    bed.wait_for("audit.recovered");
}

#[test]
fn the_heartbeat_is_sent_only_after_a_complete_poll() {
    let bed = TestBed::new(acme());
    let monitor = Receiver::start().unwrap();
    bed.configure(&format!("{EVERY_SECOND}\nheartbeat_url = \"{}\"", monitor.url()), USERS_ONLY, "");

    bed.fail("/users", Answer::with(200, ""));
    bed.run("poll").exits(1);
    let daemon = bed.daemon();
    wait_until("two polls", || daemon.polls() >= 2);
    assert_eq!(monitor.attempts().len(), 0);

    bed.stop_intercepting();
    wait_until("the heartbeat", || !monitor.accepted().is_empty());
}

/// Returns the next message to systemd, or `None` if the socket's read timeout passes first.
fn next_notification(socket: &UnixDatagram) -> Option<String> {
    let mut buffer = [0; 1024];
    let length = socket.recv(&mut buffer).ok()?;
    Some(String::from_utf8_lossy(&buffer[..length]).into_owned())
}

/// Reads messages until one contains `expected`, and returns false if the daemon falls silent first.
///
/// The search ends after 200 messages or one `timeout`. The daemon counts as silent if no further message comes then.
fn notifies_before_silence(socket: &UnixDatagram, expected: &str, timeout: Duration) -> bool {
    socket.set_read_timeout(Some(timeout)).unwrap();
    for _ in 0..200 {
        let Some(message) = next_notification(socket) else {
            break;
        };
        if message.contains(expected) {
            return true;
        }
    }
    next_notification(socket).is_some()
}

#[test]
fn the_watchdog_is_notified_only_while_there_is_progress() {
    let bed = TestBed::new(acme());
    bed.configure(EVERY_SECOND, USERS_ONLY, "");
    let socket = UnixDatagram::bind(bed.path("notify")).unwrap();

    // WATCHDOG_PID must be the daemon's own PID, which a shell knows before it calls `exec`.
    let mut command = bed.program("sh");
    command.args(["-c", &format!("WATCHDOG_PID=$$ exec {BINARY} run")]);
    command.env("NOTIFY_SOCKET", bed.path("notify"));
    command.env("WATCHDOG_USEC", "300000");
    let mut daemon = bed.spawn(&mut command);

    let minute = Duration::from_secs(60);
    for expected in ["READY=1", "STATUS=poll finished", "WATCHDOG=1"] {
        assert!(notifies_before_silence(&socket, expected, minute), "{expected}");
    }

    bed.fail("/v2/", Answer::with(200, "").after(Duration::from_secs(3600)));
    let keeps_notifying = notifies_before_silence(&socket, "never", Duration::from_secs(2));
    assert!(!keeps_notifying, "a poll that hangs stops the notifications");

    daemon.stop("TERM");
    assert!(notifies_before_silence(&socket, "STOPPING=1", minute));
}

#[test]
fn a_local_clock_that_is_far_ahead_of_atlas_expires_nothing() {
    let mut org = acme();
    org.clock = TimeDelta::days(-400);
    org.invite("prod", EVE, READ);
    let bed = TestBed::new(org);

    bed.run("poll").exits(0).says("clock is 400 days off");
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
}

#[test]
fn the_demo_shows_signed_alerts_without_reading_or_leaving_a_file() {
    let bed = TestBed::new(acme());
    bed.write("atlas-audit.toml", "the demo reads no config");
    let run = bed.run("demo --once").exits(0).says("simulated").says("no false alarm").says("access --user");

    let alerts = [
        "invitation.created",
        "member.roles_changed [critical]",
        "invitation.expiring",
        "team.member_added",
        "audit.recovered",
    ];
    for alert in alerts {
        let is_shown = run.out.lines().any(|line| line.contains(alert) && line.ends_with("signature verified"));
        assert!(is_shown, "{}", run.out);
    }
    assert_eq!(std::fs::read_dir(bed.dir.path()).unwrap().count(), 1, "it leaves no file behind");
}
