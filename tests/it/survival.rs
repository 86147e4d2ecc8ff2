//! Tests faults around the daemon: a bad reply, a bad clock or a bad file. The daemon either continues without a false
//! alarm, or says why it cannot.

use std::io::{Cursor, Read, Write};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, UNIX_EPOCH};

use crate::harness::*;

/// Passes Atlas's answer through `alter` for the first request whose path and query contain `part`.
fn alter_one_answer(bed: &TestBed, part: String, alter: fn(Answer) -> Answer) {
    let mut is_first = true;
    bed.atlas.intercept(move |request, state| {
        if is_first && request.target.contains(&part) {
            is_first = false;
            return Some(alter(state.answer(request)));
        }
        None
    });
}

/// Makes every reply of Atlas carry this `Date` header.
fn set_date_header(bed: &TestBed, date: String) {
    bed.atlas.intercept(move |request, state| {
        let answer = state.answer(request);
        Some(Answer::with(answer.status, answer.body).header("date", &date))
    });
}

/// Returns a value for the `Date` header that is so many days from now.
fn date_in_days(days: i64) -> String {
    (chrono::Utc::now() + TimeDelta::days(days)).to_rfc2822()
}

/// Drops all rows of a page but the first, and leaves its `totalCount` unchanged.
fn keep_first_row(answer: Answer) -> Answer {
    let mut page: Value = serde_json::from_slice(&answer.body).unwrap();
    page["results"].as_array_mut().unwrap().truncate(1);
    Answer::with(200, page.to_string())
}

#[test]
fn a_reply_with_fewer_rows_than_its_total_count_is_read_again() {
    let bed = TestBed::new(Org::sized(0, 1, 3));
    let users_path = format!("{}/users", bed.id("project-0"));

    alter_one_answer(&bed, users_path.clone(), keep_first_row);
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    assert_eq!(bed.rows("access").len(), 3);

    alter_one_answer(&bed, users_path, keep_first_row);
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(bed.rows("access").len(), 3);
}

#[test]
fn a_single_400_fails_one_listing_once_and_hides_no_managed_service_account() {
    let mut org = acme();
    org.grant("prod", Account, "agent", OWNER);
    org.grant("dev", Account, "agent", OWNER);
    org.member(Account, "agent").is_special = true;
    let bed = TestBed::watching(org, "");

    let accounts_path = format!("{}/serviceAccounts", bed.id("dev"));
    alter_one_answer(&bed, accounts_path, |_| Answer::error(400, "INVALID_PARAMETER"));
    bed.run("poll").exits(1).says("cannot read service_accounts of dev:");

    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(bed.rows("access --user agent").len(), 2);
}

#[test]
fn losing_the_first_project_named_by_id_does_not_replace_the_token() {
    let bed = TestBed::new(acme());
    let prod = bed.id("prod");
    let dev = bed.id("dev");
    bed.slow("/orgs", 300);
    let org_settings = format!("projects = [\"{prod}\", \"{dev}\"]\n{USERS_ONLY}");
    bed.configure("schedule = \"1s\"\nconcurrency = 2", &org_settings, "");
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");

    bed.atlas.edit(|org| org.permit = Permit::Projects(vec![dev]));
    let alarm = bed.wait_for("audit.failing").pop().unwrap();
    assert_eq!(data_column(&alarm, "affected_projects", "/name"), ["prod"]);
    assert!(!daemon.log().contains("refused"), "{}", daemon.log());
    assert_eq!(bed.atlas.state().auth.minted, 1);
}

#[test]
fn a_date_header_that_is_a_year_off_for_one_poll_raises_no_event() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.member(User, BOB).last_auth = Some(org.now() - TimeDelta::days(100));
    let bed = TestBed::new(org);
    bed.configure("", "", "[policy]\ndormant_after = \"90d\"");
    assert_eq!(types(&bed.poll()), ["audit.baseline", "policy.violated"]);

    for days in [365, -365] {
        set_date_header(&bed, date_in_days(days));
        assert_eq!(types(&bed.poll()), NONE, "{days}");

        bed.stop_intercepting();
        assert_eq!(types(&bed.poll()), NONE, "{days}");
    }
}

#[test]
fn an_invitation_that_atlas_lists_as_pending_does_not_expire_by_the_date_header_alone() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    let bed = TestBed::watching(org, "");

    set_date_header(&bed, date_in_days(60));
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn the_daemon_survives_the_latest_possible_date_header() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    set_date_header(&bed, "31 Dec 262142 23:59:59 GMT".to_owned());
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");

    bed.fail("/users", Answer::error(500, "UNEXPECTED_ERROR"));
    daemon.wait_for("500 UNEXPECTED_ERROR");

    bed.stop_intercepting();
    bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
    bed.wait_for("member.added");
}

#[test]
fn a_roster_that_would_block_the_reader_is_a_blind_spot_and_polls_continue() {
    let bed = TestBed::new(acme());
    Run::of(bed.program("mkfifo").arg("people.csv")).exits(0);
    bed.configure("schedule = \"1s\"", USERS_ONLY, ROSTER);
    let _daemon = bed.daemon();
    let alarm = bed.wait_for("audit.failing").pop().unwrap();
    assert!(text(&alarm, "/summary").contains("not a regular file"));

    bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
    bed.wait_for("member.added");

    bed.write("next.csv", format!("{ADA}\n{BOB}\n"));
    std::fs::rename(bed.path("next.csv"), bed.path("people.csv")).unwrap();
    bed.wait_for("audit.recovered");
}

#[test]
fn a_roster_modified_in_the_far_future_fails_only_if_max_age_is_set() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", format!("{ADA}\n{BOB}\n"));
    let file = std::fs::File::options().write(true).open(bed.path("people.csv")).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(1 << 50)).unwrap();

    bed.configure("", USERS_ONLY, ROSTER);
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);

    bed.configure("", USERS_ONLY, &format!("{ROSTER}\nmax_age = \"7d\""));
    bed.run("poll").exits(1).says("modification time cannot be right");
}

/// Returns a copy of an XLSX file in which `from` is replaced with `to` in every XML part.
fn replace_in_workbook(xlsx: &[u8], from: &str, to: &str) -> Vec<u8> {
    let mut original = zip::ZipArchive::new(Cursor::new(xlsx)).unwrap();
    let mut copy = zip::ZipWriter::new(Cursor::new(Vec::new()));

    for index in 0..original.len() {
        let mut part = original.by_index(index).unwrap();
        let mut xml = String::new();
        part.read_to_string(&mut xml).unwrap();

        copy.start_file(part.name().unwrap(), zip::write::SimpleFileOptions::default()).unwrap();
        copy.write_all(xml.replace(from, to).as_bytes()).unwrap();
    }
    copy.finish().unwrap().into_inner()
}

#[test]
fn a_damaged_workbook_does_not_crash_the_poll() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.configure("", USERS_ONLY, ROSTER);
    let intact = workbook(&[vec!["Email".into()], vec![ADA.into()]]);

    let missing_shared_string = ("<v>1</v>", "<v>77</v>");
    let overflowing_column = ("r=\"A2\"", "r=\"ZZZZZZZZZZZZZZ2\"");
    let reversed_dimensions = ("ref=\"A1:A2\"", "ref=\"B9:A1\"");
    for (from, to) in [missing_shared_string, overflowing_column, reversed_dimensions] {
        bed.write("people.csv", replace_in_workbook(&intact, from, to));
        bed.run("poll").does_not_say("panicked").says("Polled 2 projects");
    }
}

#[test]
fn the_fast_lane_sends_no_watchdog_pings_while_a_poll_hangs() {
    let bed = TestBed::watching(acme(), "");
    bed.configure("schedule = \"1d\"\nwatch_interval = \"1s\"", "", "");
    let hanging_path = format!("{}/users", bed.id("dev"));
    bed.fail(&hanging_path, Answer::with(200, "").after(Duration::from_secs(3600)));

    let socket = UnixDatagram::bind(bed.path("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(3))).unwrap();

    // WATCHDOG_PID must be the daemon's own id, which `exec` takes over from the shell.
    let mut command = bed.program("sh");
    command
        .args(["-c", &format!("WATCHDOG_PID=$$ exec {BINARY} run")])
        .env("NOTIFY_SOCKET", bed.path("notify"))
        .env("WATCHDOG_USEC", "300000");
    let org_reads_at_start = bed.requests(ORG_USERS);
    let _daemon = bed.spawn(&mut command);
    wait_until("the poll", || bed.requests(ORG_USERS) > org_reads_at_start);
    wait_until("three seconds of silence", || socket.recv(&mut [0; 256]).is_err());

    let hanging_reads = bed.requests(&hanging_path);
    let org_reads_after_silence = bed.requests(ORG_USERS);
    wait_until("the fast lane", || bed.requests(ORG_USERS) > org_reads_after_silence);
    assert_eq!(bed.requests(&hanging_path), hanging_reads, "the poll still hangs");
}

#[test]
fn the_daemon_exits_when_its_database_is_deleted_or_replaced() {
    for is_replaced in [false, true] {
        let bed = TestBed::watching(acme(), "");
        bed.run("backup copy.db").exits(0);
        let mut daemon = bed.daemon();
        daemon.wait_for("poll finished");

        if is_replaced {
            std::fs::rename(bed.path("copy.db"), bed.path("atlas-audit.db")).unwrap();
        } else {
            std::fs::remove_file(bed.path("atlas-audit.db")).unwrap();
        }

        daemon.wait_for("was deleted or replaced");
        assert_eq!(daemon.child.wait().unwrap().code(), Some(1));
    }
}
