//! Tests how Atlas is read. Whatever Atlas answers, the audit raises no false alarm and reports what it cannot read.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::harness::*;

#[test]
fn every_page_is_read() {
    for user_count in [0, 100, 101, 500, 501] {
        let bed = TestBed::watching(Org::sized(0, 1, user_count), USERS_ONLY);
        assert_eq!(bed.rows("access").len(), user_count);
        assert_eq!(types(&bed.poll()), NONE);
        bed.expect_one("member.added", |org| org.grant("project-0", User, "zed@example.com", READ));
    }
}

#[test]
fn a_failing_second_page_removes_nobody() {
    let bed = TestBed::watching(Org::sized(0, 1, 501), USERS_ONLY);
    bed.fail("pageNum=2", Answer::error(500, "UNEXPECTED_ERROR"));
    bed.run("poll").exits(1).says("project-0").says("500 UNEXPECTED_ERROR");

    let rows = bed.run("access --format json").exits(0).says("blind spot").rows();
    assert_eq!(rows.len(), 501);

    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn a_removal_between_two_pages_hides_nobody() {
    for has_baseline in [true, false] {
        let bed = TestBed::new(Org::sized(0, 1, 600));
        bed.configure("", USERS_ONLY, "");
        if has_baseline {
            bed.poll();
        }
        bed.atlas.intercept(|request, state| {
            if request.target.contains("pageNum=2") {
                state.orgs[0].grant("project-0", User, "user007@example.com", &[]);
            }
            None
        });

        let mut events = bed.poll();
        events.extend(bed.poll());
        events.retain(|event| event["type"] != "audit.baseline");
        assert_eq!(column(&events, "/data/principal/name"), ["user007@example.com"]);
        assert_eq!(bed.rows("access").len(), 599);
    }
}

#[test]
fn an_empty_list_counts_only_when_a_second_read_confirms_it() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let prod = bed.id("prod");
    let mut is_first = true;
    bed.atlas.intercept(move |request, _| {
        if is_first && request.target.contains(&prod) {
            is_first = false;
            return Some(Answer::with(200, r#"{"results": []}"#));
        }
        None
    });
    assert_eq!(types(&bed.poll()), NONE);

    // Ada is the only member of dev, so its list stays empty.
    bed.expect_one("member.removed", |org| org.grant("dev", User, ADA, &[]));
}

#[test]
fn an_unreadable_reply_is_a_blind_spot() {
    let valid_page = r#"{"results": [{"id": "1", "username": "x@example.com", "roles": []}], "totalCount": 1}"#;
    let repeating_page = json!({
        "results": [{"id": "1", "username": "x@example.com"}],
        "links": [{"rel": "next", "href": "http://127.0.0.1:1/"}],
    });

    for (answer, problem) in [
        (Answer::with(200, "<html>Sign in</html>"), "HTML"),
        (Answer::with(200, ""), "empty"),
        (Answer::with(200, &valid_page[..30]), "cut off"),
        (Answer::with(200, valid_page).cut_off(), "cannot reach Atlas"),
        (Answer::with(200, r#"{"totalCount": 0}"#), "results"),
        (Answer::with(200, r#"{"results": null}"#), "unreadable"),
        (Answer::with(200, "[[]]"), "unreadable"),
        (Answer::with(200, r#"{"results": [{"id": "", "username": "x"}]}"#), "no id"),
        (Answer::with(200, repeating_page.to_string()), "repeats"),
        (Answer::with(302, "").header("location", "/elsewhere"), "Redirects are not followed"),
    ] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        bed.fail("/users", answer);
        bed.run("poll").exits(1).says(problem);

        assert_eq!(types(&bed.new_events()), NONE, "{problem}");
        assert_eq!(bed.rows("access").len(), 3, "{problem}");
        assert_eq!(bed.requests("elsewhere"), 0, "{problem}");
    }
}

/// Returns replies that would exhaust the memory or the stack of a client without limits.
fn oversized_answers() -> Vec<Answer> {
    const MIB: usize = 1 << 20;
    let deeply_nested = format!(r#"{{"results": {}"#, "[".repeat(MIB));
    let many_rows = vec![r#"{"id":"1","username":"a"}"#; 200_000].join(",");

    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip.write_all(&vec![b' '; 16 * MIB]).unwrap();
    let compressed_spaces = gzip.finish().unwrap();

    vec![
        Answer::with(200, "{").endless(),
        Answer::with(500, "{").endless(),
        Answer::with(200, vec![b'{'; 9 * MIB]),
        Answer::with(200, deeply_nested),
        Answer::with(200, format!(r#"{{"results": [{many_rows}]}}"#)),
        Answer::with(200, compressed_spaces).header("content-encoding", "gzip"),
    ]
}

#[test]
fn oversized_replies_from_atlas_or_a_receiver_are_handled_within_a_memory_limit() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let limited_poll = format!("ulimit -d 160000 && exec {BINARY} poll");

    for (number, answer) in oversized_answers().into_iter().enumerate() {
        let is_success = answer.status == 200;
        bed.fail(&bed.id("dev"), answer.clone());
        bed.receiver.reply(move |_| answer.clone());
        bed.atlas.edit(|org| org.grant("prod", User, &format!("p{number}@example.com"), READ));

        Run::of(bed.program("sh").args(["-c", &limited_poll])).exits(1).says("cannot read project_users of dev");
        let is_delivered = bed.rows("deliveries list --undelivered").is_empty();
        assert_eq!(is_delivered, is_success);
    }
}

#[test]
fn a_listing_with_endless_pages_fails() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let dev = bed.id("dev");
    bed.atlas.intercept(move |request, _| {
        if !request.target.contains(&dev) {
            return None;
        }
        let page = json!({"results": [{"id": request.value("pageNum"), "username": "x"}], "links": [{"rel": "next"}]});
        Some(Answer::with(200, page.to_string()))
    });
    bed.run("poll").exits(1).says("more than 1000 pages");
}

#[test]
fn a_throttled_request_is_retried_after_a_wait_with_or_without_retry_after() {
    for (header, min_wait_seconds) in [("retry-after", 2), ("x-other", 1)] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        let prod = bed.id("prod");
        let request_times = Arc::new(Mutex::new(Vec::new()));
        let times_in_hook = Arc::clone(&request_times);
        bed.atlas.intercept(move |request, _| {
            if !request.target.contains(&prod) {
                return None;
            }
            let mut times = times_in_hook.lock().unwrap();
            times.push(request.at);
            if times.len() > 1 {
                return None;
            }
            Some(Answer::error(429, "RATE_LIMITED").header(header, 2))
        });

        bed.expect_one("member.added", |org| org.grant("prod", User, EVE, READ));
        let times = request_times.lock().unwrap();
        assert!(times[1] - times[0] >= Duration::from_secs(min_wait_seconds));
    }
}

#[test]
fn a_poll_completes_under_the_simulators_rate_limit() {
    let bed = TestBed::watching(Org::sized(0, 1, 501), USERS_ONLY);
    bed.atlas.state().rate_limit = Some((1.0, 60.0));
    let requests_before = bed.requests("/users");

    assert_eq!(types(&bed.poll()), NONE);
    assert!(bed.requests("/users") - requests_before > 2, "the second page was throttled");
}

#[test]
fn a_throttled_project_delays_no_other() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.configure("concurrency = 1", USERS_ONLY, "");
    bed.fail(&bed.id("dev"), Answer::error(429, "RATE_LIMITED").header("retry-after", 55));
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));

    let daemon = bed.daemon();
    bed.wait_for("member.added");
    assert_eq!(daemon.polls(), 0, "the alert came while the poll was still waiting");
}

#[test]
fn the_status_filter_is_dropped_if_atlas_refuses_it() {
    let bed = TestBed::new(acme());
    bed.fail("orgMembershipStatuses", Answer::error(400, "INVALID_PARAMETER"));
    bed.poll();

    bed.expect_one("invitation.created", |org| org.invite("prod", EVE, READ));
    bed.expect_one("invitation.expired", |org| org.clock = TimeDelta::days(31));
}

#[test]
fn an_outage_raises_one_alarm_at_its_third_poll() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let mut alarms = Vec::new();
    for (body, expected_alarms) in [("<html>", 0), ("", 0), ("{", 1), ("<html>", 0)] {
        bed.fail("/users", Answer::with(200, body));
        let events = bed.failing_poll();
        assert_eq!(events.len(), expected_alarms, "{events:#?}");
        alarms.extend(events);
    }
    let alarm = &alarms[0];
    assert_eq!(alarm["data"]["affected_projects"].as_array().unwrap().len(), 2);
    bed.run("status").exits(1).says("blind_spot");

    bed.stop_intercepting();
    let recovered = bed.expect_one("audit.recovered", |_| {});
    assert_eq!(recovered["data"]["condition"], alarm["data"]["condition"]);
    bed.run("status").exits(0);
}

#[test]
fn errors_say_what_to_do() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.fail(&bed.id("dev"), Answer::error(401, "USER_UNAUTHORIZED"));
    bed.run("poll").exits(1).says("dev").says("USER_UNAUTHORIZED").says("Project Read Only");

    let error = json!({"error": 403, "errorCode": "IP_ADDRESS_NOT_ON_ACCESS_LIST", "parameters": ["203.0.113.9", 7]});
    bed.fail("/v2/", Answer::with(403, error.to_string()));
    bed.run("poll").exits(1).says("Add 203.0.113.9 to the API access list of the credential");
    assert_eq!(types(&bed.new_events()), ["audit.failing"]);
}

#[test]
fn a_missing_project_is_removed_only_when_atlas_confirms_it() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let prod = bed.id("prod");
    bed.atlas.edit(|org| org.permit = Permit::Projects(vec![prod]));
    bed.run("poll").exits(1).says("dev");

    // A 404 without Atlas's error body may come from a proxy.
    bed.fail("/v2/", Answer::with(404, "<html>Not found</html>"));
    assert_eq!(types(&bed.failing_poll()), NONE);

    bed.stop_intercepting();
    bed.expect_one("project.removed", |org| org.delete_project("dev"));
}

#[test]
fn projects_are_selected_by_id_or_glob_across_organizations() {
    let bed = TestBed::new(acme());
    bed.atlas.state().orgs.push(Org::sized(1, 3, 1));
    let prod = bed.id("prod");
    bed.atlas.edit(|org| org.permit = Permit::Projects(vec![prod.clone()]));

    // A project that is named by id needs no list of projects. The id may be in upper case and have spaces around it.
    bed.fail("/groups?", Answer::error(401, "USER_UNAUTHORIZED"));
    bed.configure("", &format!("projects = [\" {} \"]", prod.to_uppercase()), "");
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    bed.stop_intercepting();

    let credential = bed.atlas.api_key(1);
    let second_org =
        format!("[organizations.other]\n{credential}projects = [\"PROJECT-*\"]\nexclude_projects = [\"*-1\"]");
    bed.configure("", &format!("projects = [\"{prod}\"]"), &second_org);
    assert_eq!(column(&bed.poll(), "/data/organization/name"), ["org-1"]);
    assert_eq!(column(&bed.rows("access"), "/project/name"), ["prod", "prod", "project-0", "project-2"]);
}

#[test]
fn a_change_is_reported_once_if_two_credentials_read_its_project() {
    let bed = TestBed::new(acme());
    bed.configure("", "", &format!("[organizations.again]\n{}", bed.atlas.api_key(0)));
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));

    // The history continues when one credential is removed and the other is renamed.
    bed.configure("", "", "");
    bed.rewrite_config("organizations.acme", "organizations.renamed");
    bed.expect_one("member.removed", |org| org.grant("dev", User, BOB, &[]));
}

#[test]
fn watching_no_project_is_a_failure() {
    let bed = TestBed::new(acme());
    bed.configure("", "projects = [\"staging-*\"]", "");
    bed.run("poll").exits(1).says("no project to watch");
}

#[test]
fn a_sunset_header_causes_one_warning() {
    let bed = TestBed::new(acme());
    bed.run("check").exits(0).does_not_say("Sunset").does_not_say("indirect_users");

    bed.atlas.intercept(|request, state| {
        if !request.path().ends_with("/databaseUsers") {
            return None;
        }
        Some(state.answer(request).header("sunset", "Thu, 1 Jul 2027 00:00:00 GMT"))
    });
    let log = bed.run("poll").exits(0).err;
    assert_eq!(log.matches("Sunset: 2027-07-01").count(), 1, "{log}");
}

#[test]
fn a_removal_from_a_list_of_one_page_needs_no_second_read() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let users_path = format!("{}/users", bed.id("prod"));
    let requests_before = bed.requests(&users_path);

    bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(bed.requests(&users_path), requests_before + 1);
}

#[test]
fn one_empty_reply_does_not_clear_a_keys_access_list() {
    let mut org = acme();
    org.grant_org(Key, "robotkey", &["ORG_OWNER"]);
    org.set_access_list(Key, "robotkey", "203.0.113.0/24", true);
    org.age();
    let bed = TestBed::watching(org, "");

    let mut is_first = true;
    bed.atlas.intercept(move |request, _| {
        let is_access_list = request.path().contains("/apiKeys/") && request.path().ends_with("/accessList");
        if is_first && is_access_list {
            is_first = false;
            return Some(Answer::with(200, json!({"results": [], "totalCount": 0}).to_string()));
        }
        None
    });
    bed.poll();

    let credentials = bed.rows("inventory --kind credential");
    assert_eq!(credentials[0]["access_list"], json!(["203.0.113.0/24"]));
}

#[test]
fn a_project_that_is_moved_back_is_reported_as_new_however_old_it_is() {
    let bed = TestBed::watching(acme(), "");
    let before_the_move = bed.atlas.edit(|org| org.clone());
    bed.expect_one("project.removed", |org| org.move_project("dev"));
    assert_eq!(types(&bed.poll()), NONE);

    let events = bed.poll_after(|org| *org = before_the_move);
    assert_eq!(types_and_severities(&events), ["project.added critical"]);
}

#[test]
fn a_project_that_atlas_lists_hours_late_is_still_reported_as_new() {
    let bed = TestBed::watching(acme(), "");
    let mut with_new_project = bed.atlas.edit(|org| org.clone());
    with_new_project.add_project("shadow");
    with_new_project.grant("shadow", User, BOB, OWNER);
    with_new_project.feed.clear();

    for _ in 0..3 {
        let events = bed.poll_after(|org| org.clock += TimeDelta::hours(1));
        assert_eq!(types(&events), NONE);
    }

    let events = bed.poll_after(|org| {
        with_new_project.clock = org.clock;
        *org = with_new_project;
    });
    assert_eq!(types_and_severities(&events), ["project.added critical"]);
}

#[test]
fn after_one_listing_stalls_the_others_of_its_project_get_a_shorter_timeout() {
    let bed = TestBed::watching(acme(), "sources = [\"project_users\", \"database_users\"]");
    let users_path = format!("{}/users", bed.id("dev"));
    let database_users_path = format!("{}/databaseUsers", bed.id("dev"));

    let mut users_delay = Duration::from_secs(9);
    bed.atlas.intercept(move |request, state| {
        if request.path().ends_with(&users_path) {
            let answer = Answer::error(503, "UNAVAILABLE").after(users_delay);
            users_delay = Duration::ZERO;
            return Some(answer);
        }
        if request.path().ends_with(&database_users_path) {
            // This delay is within the usual timeout of 30 seconds, but not within the shorter one.
            return Some(state.answer(request).after(Duration::from_secs(20)));
        }
        None
    });
    bed.run("poll").exits(1).says("database_users of dev");
}

#[test]
fn projects_are_watched_even_if_the_list_of_organizations_is_refused() {
    let bed = TestBed::new(acme());
    bed.fail("/orgs?", Answer::error(403, "FORBIDDEN"));
    let events = bed.poll();
    assert_eq!(data_column(&events[0], "affected_projects", "/name"), ["dev", "prod"]);
}
