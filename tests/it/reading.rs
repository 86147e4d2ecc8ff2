//! Never a false alarm, and never silently blind, whatever Atlas answers.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::harness::*;

#[test]
fn every_page_is_read() {
    for users in [0, 100, 101, 500, 501] {
        let bed = TestBed::watching(Org::sized(0, 1, users), USERS_ONLY);
        assert_eq!(bed.rows("access").len(), users);
        assert_eq!(types(&bed.poll()), NONE);
        bed.expect_one("member.added", |org| org.grant("project-0", User, "zed@example.com", READ));
    }
}

#[test]
fn a_failing_second_page_removes_nobody() {
    let bed = TestBed::watching(Org::sized(0, 1, 501), USERS_ONLY);
    bed.fail("pageNum=2", Answer::error(500, "UNEXPECTED_ERROR"));
    bed.run("poll").exits(1).says("project-0").says("500 UNEXPECTED_ERROR");
    assert_eq!(bed.run("access --format json").exits(0).says("blind spot").rows().len(), 501);
    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn a_removal_between_two_pages_hides_nobody() {
    for baseline_first in [true, false] {
        let bed = TestBed::new(Org::sized(0, 1, 600));
        bed.configure("", USERS_ONLY, "");
        if baseline_first {
            bed.poll();
        }
        bed.atlas.intercept(|request, state| {
            if request.target.contains("pageNum=2") {
                state.orgs[0].grant("project-0", User, "user007@example.com", &[]);
            }
            None
        });
        let events = [bed.poll(), bed.poll()].concat();
        let about_people: Vec<_> = events.into_iter().filter(|event| event["type"] != "audit.baseline").collect();
        assert_eq!(column(&about_people, "/data/principal/name"), ["user007@example.com"]);
        assert_eq!(bed.rows("access").len(), 599);
    }
}

#[test]
fn an_empty_list_counts_only_when_it_is_confirmed() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let (mut hiccups, prod) = (1, bed.id("prod"));
    bed.atlas.intercept(move |request, _| {
        (request.target.contains(&prod) && std::mem::take(&mut hiccups) > 0)
            .then(|| Answer::with(200, r#"{"results": []}"#))
    });
    assert_eq!(types(&bed.poll()), NONE);
    bed.expect_one("member.removed", |org| org.grant("dev", User, ADA, &[]));
}

#[test]
fn an_unreadable_reply_is_a_blind_spot() {
    let list = r#"{"results": [{"id": "1", "username": "x@example.com", "roles": []}], "totalCount": 1}"#;
    let repeating = r#"{"results": [{"id": "1", "username": "x@example.com"}], "links": [{"rel": "next", "href": "http://127.0.0.1:1/"}]}"#;
    for (answer, problem) in [
        (Answer::with(200, "<html>Sign in</html>"), "HTML"),
        (Answer::with(200, ""), "empty"),
        (Answer::with(200, &list[..30]), "cut off"),
        (Answer::with(200, list).cut_off(), "cannot reach Atlas"),
        (Answer::with(200, r#"{"totalCount": 0}"#), "results"),
        (Answer::with(200, r#"{"results": null}"#), "unreadable"),
        (Answer::with(200, "[[]]"), "unreadable"),
        (Answer::with(200, r#"{"results": [{"id": "", "username": "x"}]}"#), "no id"),
        (Answer::with(200, repeating), "repeats"),
        (Answer::with(302, "").header("location", "/elsewhere"), "Redirects are not followed"),
    ] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        bed.fail("/users", answer);
        bed.run("poll").exits(1).says(problem);
        assert_eq!(
            (bed.new_events().len(), bed.rows("access").len(), bed.requests("elsewhere")),
            (0, 3, 0),
            "{problem}"
        );
    }
}

pub fn floods() -> Vec<Answer> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip.write_all(&vec![b' '; 16 << 20]).unwrap();
    vec![
        Answer::with(200, "{").endless(),
        Answer::with(500, "{").endless(),
        Answer::with(200, vec![b'{'; 9 << 20]),
        Answer::with(200, format!(r#"{{"results": {}"#, "[".repeat(1 << 20))),
        Answer::with(200, format!(r#"{{"results": [{}]}}"#, vec![r#"{"id":"1","username":"a"}"#; 200_000].join(","))),
        Answer::with(200, gzip.finish().unwrap()).header("content-encoding", "gzip"),
    ]
}

#[test]
fn floods_from_atlas_or_a_receiver_are_refused_under_a_memory_cap() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let capped = || Run::of(bed.program("sh").args(["-c", &format!("ulimit -d 160000 && exec {BINARY} poll")]));
    for (n, flood) in floods().into_iter().enumerate() {
        bed.fail(&bed.id("dev"), flood.clone());
        bed.atlas.edit(|org| org.grant("prod", User, &format!("p{n}@example.com"), READ));
        let is_success = flood.status == 200;
        bed.receiver.reply(move |_| flood.clone());
        capped().exits(1).says("cannot read project_users of dev");
        assert_eq!(bed.rows("deliveries list --undelivered").is_empty(), is_success);
    }
}

#[test]
fn endless_pages_are_given_up_on() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let dev = bed.id("dev");
    bed.atlas.intercept(move |request, _| {
        let page = json!({"results": [{"id": request.value("pageNum"), "username": "x"}], "links": [{"rel": "next"}]});
        request.target.contains(&dev).then(|| Answer::with(200, page.to_string()))
    });
    bed.run("poll").exits(1).says("more than 1000 pages");
}

#[test]
fn throttling_is_waited_out_with_or_without_retry_after() {
    for (header, least) in [("retry-after", 2), ("x-other", 1)] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        let (times, prod) = (Arc::new(Mutex::new(Vec::new())), bed.id("prod"));
        let seen = times.clone();
        bed.atlas.intercept(move |request, _| {
            let mut times = seen.lock().unwrap();
            request.target.contains(&prod).then(|| times.push(request.at))?;
            (times.len() == 1).then(|| Answer::error(429, "RATE_LIMITED").header(header, 2))
        });
        bed.expect_one("member.added", |org| org.grant("prod", User, EVE, READ));
        let times = times.lock().unwrap();
        assert!(times[1] - times[0] >= Duration::from_secs(least));
    }
}

#[test]
fn the_simulators_own_rate_limit_is_survived() {
    let bed = TestBed::watching(Org::sized(0, 1, 501), USERS_ONLY);
    bed.atlas.state().rate_limit = Some((1.0, 60.0));
    let before = bed.requests("/users");
    assert_eq!(types(&bed.poll()), NONE);
    assert!(bed.requests("/users") - before > 2, "the second page was throttled");
}

#[test]
fn a_throttled_project_holds_up_no_other() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.configure("concurrency = 1", USERS_ONLY, "");
    bed.fail(&bed.id("dev"), Answer::error(429, "RATE_LIMITED").header("retry-after", 55));
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
    let daemon = bed.daemon();
    bed.wait_for("member.added");
    assert_eq!(daemon.polls(), 0, "the alert came while the poll was still waiting");
}

#[test]
fn the_status_filter_is_dropped_where_it_is_refused() {
    let bed = TestBed::new(acme());
    bed.fail("orgMembershipStatuses", Answer::error(400, "INVALID_PARAMETER"));
    bed.poll();
    bed.expect_one("invitation.created", |org| org.invite("prod", EVE, READ));
    bed.expect_one("invitation.expired", |org| org.clock = TimeDelta::days(31));
}

#[test]
fn one_outage_is_one_alarm_after_three_polls() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let mut told = Vec::new();
    for body in ["<html>", "", "{", "<html>"] {
        bed.fail("/users", Answer::with(200, body));
        bed.run("poll").exits(1);
        told.push(bed.new_events());
    }
    assert_eq!(told.iter().map(Vec::len).collect::<Vec<_>>(), [0, 0, 1, 0]);
    assert_eq!(told[2][0]["data"]["affected_projects"].as_array().unwrap().len(), 2);
    bed.run("status").exits(1).says("blind_spot");
    bed.stop_intercepting();
    assert_eq!(bed.expect_one("audit.recovered", |_| {})["data"]["condition"], told[2][0]["data"]["condition"]);
    bed.run("status").exits(0);
}

#[test]
fn errors_say_what_to_do() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.fail(&bed.id("dev"), Answer::error(401, "USER_UNAUTHORIZED"));
    bed.run("poll").exits(1).says("dev").says("USER_UNAUTHORIZED").says("Project Read Only");
    let off_list =
        json!({"error": 403, "errorCode": "IP_ADDRESS_NOT_ON_ACCESS_LIST", "parameters": ["203.0.113.9", 7]});
    bed.fail("/v2/", Answer::with(403, off_list.to_string()));
    bed.run("poll").exits(1).says("Add 203.0.113.9 to the API access list of the credential");
    assert_eq!(types(&bed.new_events()), ["audit.failing"]);
}

#[test]
fn a_vanished_project_is_removed_only_on_atlass_word() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let prod = bed.id("prod");
    bed.atlas.edit(|org| org.permit = Permit::Projects(vec![prod]));
    bed.run("poll").exits(1).says("dev");
    bed.fail("/v2/", Answer::with(404, "<html>Not found</html>"));
    bed.run("poll").exits(1);
    assert_eq!(types(&bed.new_events()), NONE);
    bed.stop_intercepting();
    bed.expect_one("project.removed", |org| org.delete_project("dev"));
}

#[test]
fn projects_are_chosen_by_id_or_glob_across_organizations() {
    let bed = TestBed::new(acme());
    bed.atlas.state().orgs.push(Org::sized(1, 3, 1));
    let (prod, other) = (bed.id("prod"), bed.atlas.api_key(1));
    bed.atlas.edit(|org| org.permit = Permit::Projects(vec![prod.clone()]));
    bed.fail("/groups?", Answer::error(401, "USER_UNAUTHORIZED"));
    bed.configure("", &format!("projects = [\" {} \"]", prod.to_uppercase()), "");
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    bed.stop_intercepting();
    let second = format!("[organizations.other]\n{other}projects = [\"PROJECT-*\"]\nexclude_projects = [\"*-1\"]");
    bed.configure("", &format!("projects = [\"{prod}\"]"), &second);
    assert_eq!(column(&bed.poll(), "/data/organization/name"), ["org-1"]);
    assert_eq!(column(&bed.rows("access"), "/project/name"), ["prod", "prod", "project-0", "project-2"]);
}

#[test]
fn two_credentials_for_one_project_tell_a_change_once() {
    let bed = TestBed::new(acme());
    bed.configure("", "", &format!("[organizations.again]\n{}", bed.atlas.api_key(0)));
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
    bed.configure("", "", "");
    bed.rewrite_config("organizations.acme", "organizations.renamed");
    bed.expect_one("member.removed", |org| org.grant("dev", User, BOB, &[]));
}

#[test]
fn watching_nothing_is_a_failure() {
    let bed = TestBed::new(acme());
    bed.configure("", "projects = [\"staging-*\"]", "");
    bed.run("poll").exits(1).says("no project to watch");
}

#[test]
fn a_sunset_is_warned_of_once() {
    let bed = TestBed::new(acme());
    bed.run("check").exits(0).does_not_say("Sunset").does_not_say("indirect_users");
    bed.atlas.intercept(|request, state| {
        request
            .path()
            .ends_with("/databaseUsers")
            .then(|| state.answer(request).header("sunset", "Thu, 1 Jul 2027 00:00:00 GMT"))
    });
    let err = bed.run("poll").exits(0).err;
    assert_eq!(err.matches("Sunset: 2027-07-01").count(), 1, "{err}");
}

#[test]
fn a_removal_from_a_list_of_one_page_needs_no_second_read() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let users = format!("{}/users", bed.id("prod"));
    let before = bed.requests(&users);
    bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(bed.requests(&users), before + 1);
}

#[test]
fn an_access_list_that_is_empty_once_opens_no_key() {
    let mut org = acme();
    org.grant_org(Key, "robotkey", &["ORG_OWNER"]);
    org.set_access_list(Key, "robotkey", "203.0.113.0/24", true);
    org.age();
    let bed = TestBed::watching(org, "");
    let mut is_first = true;
    bed.atlas.intercept(move |request, _| {
        let is_its_list = request.path().contains("/apiKeys/") && request.path().ends_with("/accessList");
        let empty = || Answer::with(200, json!({"results": [], "totalCount": 0}).to_string());
        (is_its_list && std::mem::take(&mut is_first)).then(empty)
    });
    bed.poll();
    assert_eq!(bed.rows("inventory --kind credential")[0]["access_list"], json!(["203.0.113.0/24"]));
}

#[test]
fn a_project_that_is_moved_back_is_new_however_old_it_is() {
    let bed = TestBed::watching(acme(), "");
    let before = bed.atlas.edit(|org| org.clone());
    bed.expect_one("project.removed", |org| org.move_project("dev"));
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(types_and_severities(&bed.poll_after(|org| *org = before)), ["project.added critical"]);
}

#[test]
fn a_project_that_the_list_shows_late_is_still_new() {
    let bed = TestBed::watching(acme(), "");
    let without = bed.atlas.edit(|org| org.clone());
    bed.atlas.edit(|org| {
        org.add_project("shadow");
        org.grant("shadow", User, BOB, OWNER);
        org.feed.clear();
    });
    let with = bed.atlas.edit(|org| std::mem::replace(org, without));
    (0..3).for_each(|_| assert_eq!(types(&bed.poll_after(|org| org.clock += TimeDelta::hours(1))), NONE));
    let events = bed.poll_after(|org| org.clock = std::mem::replace(org, with).clock);
    assert_eq!(types_and_severities(&events), ["project.added critical"]);
}

#[test]
fn a_project_that_has_stalled_once_is_not_waited_for_again() {
    let bed = TestBed::watching(acme(), "sources = [\"project_users\", \"database_users\"]");
    let [users, database_users] = ["users", "databaseUsers"].map(|listing| format!("{}/{listing}", bed.id("dev")));
    let (hanging, mut is_first) = (database_users.clone(), true);
    bed.atlas.intercept(move |request, state| {
        if request.path().ends_with(&users) {
            let seconds = if std::mem::take(&mut is_first) { 9 } else { 0 };
            return Some(Answer::error(503, "UNAVAILABLE").after(std::time::Duration::from_secs(seconds)));
        }
        request.path().ends_with(&hanging).then(|| state.answer(request).after(std::time::Duration::from_secs(20)))
    });
    bed.run("poll").exits(1).says("database_users of dev");
}

#[test]
fn projects_are_watched_though_the_list_of_organizations_is_refused() {
    let bed = TestBed::new(acme());
    bed.fail("/orgs?", Answer::error(403, "FORBIDDEN"));
    assert_eq!(data_column(&bed.poll()[0], "affected_projects", "/name"), ["dev", "prod"]);
}
