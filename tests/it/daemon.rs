//! `run`, left alone.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::harness::*;

const EVERY_SECOND: &str = "schedule = \"1s\"";

#[test]
fn cron_polls_never_overlap_and_a_quiet_one_is_one_line() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.configure("schedule = \"* * * * * *\"", USERS_ONLY, "");
    let (sender, starts) = std::sync::mpsc::channel();
    let slow = Duration::from_millis(1500);
    bed.atlas.intercept(move |request, state| {
        request.path().ends_with("/groups").then(|| sender.send(request.at).ok())?;
        Some(state.answer(request).after(slow))
    });
    let mut daemon = bed.spawn(bed.command("run").env("JOURNAL_STREAM", "8:1"));
    wait_until("three polls", || daemon.polls() >= 3);
    daemon.stop("TERM");
    let starts: Vec<_> = starts.try_iter().collect();
    assert!(starts.windows(2).all(|pair| pair[1] - pair[0] >= slow));
    let log = daemon.log();
    assert!(log.lines().all(|line| line.starts_with("<6>")) && log.lines().count() == daemon.polls() + 2, "{log}");
    assert!(bed.atlas.state().auth.tokens.is_empty());
}

#[test]
fn it_stops_cleanly_in_the_middle_of_a_poll() {
    for signal in ["TERM", "INT"] {
        let bed = TestBed::new(acme());
        bed.configure("log_format = \"json\"", USERS_ONLY, "");
        bed.fail("/users", Answer::with(200, "").after(Duration::from_secs(3600)));
        let mut daemon = bed.daemon();
        wait_until("the poll", || bed.requests("/users") > 0);
        daemon.stop(signal);
        let lines: Vec<Value> = daemon.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!((text(lines.last().unwrap(), "/message"), bed.atlas.state().auth.tokens.len()), ("stopped", 0));
    }
}

#[test]
fn sighup_reloads_and_a_bad_config_keeps_the_old_one() {
    let (bed, added) = (TestBed::new(acme()), Receiver::start().unwrap());
    bed.configure(EVERY_SECOND, USERS_ONLY, "");
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");
    bed.configure("shedule = 1", USERS_ONLY, "");
    daemon.signal("HUP");
    daemon.wait_for("keeping the old configuration");
    bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
    bed.wait_for("member.added");

    bed.configure(EVERY_SECOND, USERS_ONLY, &format!("[webhooks.added]\nurl = \"{}\"", added.url()));
    daemon.signal("HUP");
    daemon.wait_for("configuration reloaded");
    bed.atlas.edit(|org| org.grant("dev", User, BOB, &[]));
    wait_until("the new webhook", || types(&added.bodies()) == ["member.removed"]);
    assert_eq!(bed.atlas.state().auth.minted, 1, "a reload keeps the token");
}

#[test]
fn a_rotated_secret_file_needs_no_signal() {
    let bed = TestBed::new(acme());
    let secret = bed.atlas.state().auth.secret.clone();
    bed.rewrite_config(&format!("client_secret = \"{secret}\""), "client_secret_file = \"secret\"");
    bed.write("secret", "expired");
    let _daemon = bed.daemon();
    bed.wait_for("audit.failing");
    bed.write("secret", secret);
    bed.wait_for("audit.recovered");
}

#[test]
fn the_heartbeat_follows_only_complete_polls() {
    let (bed, monitor) = (TestBed::new(acme()), Receiver::start().unwrap());
    bed.configure(&format!("{EVERY_SECOND}\nheartbeat_url = \"{}\"", monitor.url()), USERS_ONLY, "");
    bed.fail("/users", Answer::with(200, ""));
    bed.run("poll").exits(1);
    let daemon = bed.daemon();
    wait_until("two polls", || daemon.polls() >= 2);
    assert_eq!(monitor.attempts().len(), 0);
    bed.stop_intercepting();
    wait_until("the heartbeat", || !monitor.accepted().is_empty());
}

#[test]
fn the_watchdog_is_fed_only_while_there_is_progress() {
    let bed = TestBed::new(acme());
    bed.configure(EVERY_SECOND, USERS_ONLY, "");
    let socket = UnixDatagram::bind(bed.path("notify")).unwrap();
    let mut command = bed.program("sh");
    command
        .args(["-c", &format!("WATCHDOG_PID=$$ exec {BINARY} run")])
        .env("NOTIFY_SOCKET", bed.path("notify"))
        .env("WATCHDOG_USEC", "300000");
    let mut daemon = bed.spawn(&mut command);
    // False if the daemon falls silent for `patience` first.
    let hears = |word: &str, patience: u64| {
        socket.set_read_timeout(Some(Duration::from_secs(patience))).unwrap();
        let mut buffer = [0; 1024];
        let mut messages = std::iter::from_fn(|| {
            socket.recv(&mut buffer).ok().map(|n| String::from_utf8_lossy(&buffer[..n]).into_owned())
        });
        messages.by_ref().take(200).any(|message| message.contains(word)) || messages.next().is_some()
    };
    assert!(hears("READY=1", 60) && hears("STATUS=poll finished", 60) && hears("WATCHDOG=1", 60));
    bed.fail("/v2/", Answer::with(200, "").after(Duration::from_secs(3600)));
    assert!(!hears("never", 2), "a poll that hangs starves the watchdog");
    daemon.stop("TERM");
    assert!(hears("STOPPING=1", 60));
}

#[test]
fn a_clock_that_is_far_ahead_of_atlass_expires_nothing() {
    let mut org = acme();
    org.clock = TimeDelta::days(-400);
    org.invite("prod", EVE, READ);
    let bed = TestBed::new(org);
    bed.run("poll").exits(0).says("clock is 400 days off");
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
}

#[test]
fn the_demo_tells_its_story() {
    let bed = TestBed::new(acme());
    bed.write("atlas-audit.toml", "the demo reads no config");
    let run = bed.run("demo --once").exits(0).says("simulated").says("no false alarm").says("access --user");
    for kind in [
        "invitation.created",
        "member.roles_changed [critical]",
        "invitation.expiring",
        "team.member_added",
        "audit.recovered",
    ] {
        assert!(run.out.lines().any(|line| line.contains(kind) && line.ends_with("signature verified")), "{}", run.out);
    }
    assert_eq!(std::fs::read_dir(bed.dir.path()).unwrap().count(), 1, "it leaves no file behind");
}
