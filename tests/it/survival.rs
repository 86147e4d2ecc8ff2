//! What goes wrong around the daemon: a bad reply, a bad clock, a bad file. It raises no false alarm and goes on, or
//! it says why it cannot.

use std::os::unix::net::UnixDatagram;
use std::time::{Duration, UNIX_EPOCH};

use crate::harness::*;

/// Has Atlas answer in another way once, for the first request whose path and query hold `part`.
fn once(bed: &TestBed, part: String, answer: impl Fn(Answer) -> Answer + Send + 'static) {
    let mut is_due = true;
    bed.atlas.intercept(move |request, state| {
        (request.target.contains(&part) && std::mem::take(&mut is_due)).then(|| answer(state.answer(request)))
    });
}

/// Has every reply carry this `Date`.
fn date_replies(bed: &TestBed, date: String) {
    bed.atlas.intercept(move |request, state| {
        let answer = state.answer(request);
        Some(Answer::with(answer.status, answer.body).header("date", &date))
    });
}

#[test]
fn a_reply_that_falls_short_of_its_count_is_read_again() {
    let cut = |answer: Answer| {
        let mut page: Value = serde_json::from_slice(&answer.body).unwrap();
        page["results"].as_array_mut().unwrap().truncate(1);
        Answer::with(200, page.to_string())
    };
    let bed = TestBed::new(Org::sized(0, 1, 3));
    for expected in [&["audit.baseline"][..], &[]] {
        once(&bed, format!("{}/users", bed.id("project-0")), cut);
        assert_eq!(types(&bed.poll()), expected);
        assert_eq!(bed.rows("access").len(), 3);
    }
}

#[test]
fn one_400_fails_one_listing_once_and_hides_no_managed_account() {
    let mut org = acme();
    ["prod", "dev"].iter().for_each(|project| org.grant(project, Account, "agent", OWNER));
    org.member(Account, "agent").is_special = true;
    let bed = TestBed::watching(org, "");
    once(&bed, format!("{}/serviceAccounts", bed.id("dev")), |_| Answer::error(400, "INVALID_PARAMETER"));
    bed.run("poll").exits(1).says("cannot read service_accounts of dev:");
    assert_eq!((bed.poll().len(), bed.rows("access --user agent").len()), (0, 2));
}

#[test]
fn losing_the_first_of_the_projects_named_by_id_costs_no_token() {
    let bed = TestBed::new(acme());
    let [prod, dev] = ["prod", "dev"].map(|name| bed.id(name));
    bed.slow("/orgs", 300);
    bed.configure(
        "schedule = \"1s\"\nconcurrency = 2",
        &format!("projects = [\"{prod}\", \"{dev}\"]\n{USERS_ONLY}"),
        "",
    );
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");
    bed.atlas.edit(|org| org.permit = Permit::Projects(vec![dev]));
    let alarm = bed.wait_for("audit.failing").pop().unwrap();
    assert_eq!(data_column(&alarm, "affected_projects", "/name"), ["prod"]);
    assert!(!daemon.log().contains("refused"), "{}", daemon.log());
    assert_eq!(bed.atlas.state().auth.minted, 1);
}

#[test]
fn a_date_that_is_a_year_off_for_one_poll_starts_and_ends_nothing() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.member(User, BOB).last_auth = Some(org.now() - TimeDelta::days(100));
    let bed = TestBed::new(org);
    bed.configure("", "", "[policy]\ndormant_after = \"90d\"");
    assert_eq!(types(&bed.poll()), ["audit.baseline", "policy.violated"]);
    for days in [365, -365] {
        date_replies(&bed, (chrono::Utc::now() + TimeDelta::days(days)).to_rfc2822());
        assert_eq!(types(&bed.poll()), NONE, "{days}");
        bed.stop_intercepting();
        assert_eq!(types(&bed.poll()), NONE, "{days}");
    }
}

#[test]
fn an_invitation_that_atlas_calls_pending_does_not_expire_by_a_date_alone() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    let bed = TestBed::watching(org, "");
    date_replies(&bed, (chrono::Utc::now() + TimeDelta::days(60)).to_rfc2822());
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn a_date_at_the_end_of_time_is_outlived() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    date_replies(&bed, "31 Dec 262142 23:59:59 GMT".to_owned());
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");
    bed.fail("/users", Answer::error(500, "UNEXPECTED_ERROR"));
    daemon.wait_for("500 UNEXPECTED_ERROR");
    bed.stop_intercepting();
    bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
    bed.wait_for("member.added");
}

#[test]
fn a_roster_that_would_hang_is_a_blind_spot_and_polls_go_on() {
    let bed = TestBed::new(acme());
    Run::of(bed.program("mkfifo").arg("people.csv")).exits(0);
    bed.configure("schedule = \"1s\"", USERS_ONLY, ROSTER);
    let _daemon = bed.daemon();
    assert!(text(&bed.wait_for("audit.failing").pop().unwrap(), "/summary").contains("not a regular file"));
    bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
    bed.wait_for("member.added");
    bed.write("next.csv", format!("{ADA}\n{BOB}\n"));
    std::fs::rename(bed.path("next.csv"), bed.path("people.csv")).unwrap();
    bed.wait_for("audit.recovered");
}

#[test]
fn a_roster_from_the_far_future_has_no_age() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", format!("{ADA}\n{BOB}\n"));
    let file = std::fs::File::options().write(true).open(bed.path("people.csv")).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(1 << 50)).unwrap();
    bed.configure("", USERS_ONLY, ROSTER);
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    bed.configure("", USERS_ONLY, &format!("{ROSTER}\nmax_age = \"7d\""));
    bed.run("poll").exits(1).says("modification time cannot be right");
}

#[test]
fn a_damaged_workbook_is_refused_whatever_it_does_to_its_parser() {
    use std::io::{Cursor, Read, Write};
    let (bed, sound) = (TestBed::watching(acme(), USERS_ONLY), workbook(&[vec!["Email".into()], vec![ADA.into()]]));
    bed.configure("", USERS_ONLY, ROSTER);
    for (from, to) in
        [("<v>1</v>", "<v>77</v>"), ("r=\"A2\"", "r=\"ZZZZZZZZZZZZZZ2\""), ("ref=\"A1:A2\"", "ref=\"B9:A1\"")]
    {
        let (mut archive, mut damaged) =
            (zip::ZipArchive::new(Cursor::new(&sound)).unwrap(), zip::ZipWriter::new(Cursor::new(Vec::new())));
        for index in 0..archive.len() {
            let (mut part, mut xml) = (archive.by_index(index).unwrap(), String::new());
            part.read_to_string(&mut xml).unwrap();
            damaged.start_file(part.name().unwrap(), zip::write::SimpleFileOptions::default()).unwrap();
            damaged.write_all(xml.replace(from, to).as_bytes()).unwrap();
        }
        bed.write("people.csv", damaged.finish().unwrap().into_inner());
        bed.run("poll").does_not_say("panicked").says("Polled 2 projects");
    }
}

#[test]
fn the_fast_lane_does_not_feed_the_watchdog_for_a_poll_that_hangs() {
    let bed = TestBed::watching(acme(), "");
    bed.configure("schedule = \"1d\"\nwatch_interval = \"1s\"", "", "");
    bed.fail(&format!("{}/users", bed.id("dev")), Answer::with(200, "").after(Duration::from_secs(3600)));
    let socket = UnixDatagram::bind(bed.path("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    let mut command = bed.program("sh");
    command.args(["-c", &format!("WATCHDOG_PID=$$ exec {BINARY} run")]);
    let before = bed.requests(ORG_USERS);
    let _daemon = bed.spawn(command.env("NOTIFY_SOCKET", bed.path("notify")).env("WATCHDOG_USEC", "300000"));
    wait_until("the poll", || bed.requests(ORG_USERS) > before);
    wait_until("three seconds of silence", || socket.recv(&mut [0; 256]).is_err());
    let (silent_since, before) = (bed.requests(&format!("{}/users", bed.id("dev"))), bed.requests(ORG_USERS));
    wait_until("the fast lane", || bed.requests(ORG_USERS) > before);
    assert_eq!(bed.requests(&format!("{}/users", bed.id("dev"))), silent_since, "the poll still hangs");
}

#[test]
fn the_daemon_exits_when_its_database_is_deleted_or_replaced() {
    for is_replaced in [false, true] {
        let bed = TestBed::watching(acme(), "");
        bed.run("backup copy.db").exits(0);
        let mut daemon = bed.daemon();
        daemon.wait_for("poll finished");
        match is_replaced {
            true => std::fs::rename(bed.path("copy.db"), bed.path("atlas-audit.db")).unwrap(),
            false => std::fs::remove_file(bed.path("atlas-audit.db")).unwrap(),
        }
        daemon.wait_for("was deleted or replaced");
        assert_eq!(daemon.child.wait().unwrap().code(), Some(1));
    }
}
