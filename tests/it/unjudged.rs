//! An answer that could not check everything says so, and never gives the all-clear.

use std::time::{Duration, SystemTime};

use atlas_audit::fake_atlas::terraform::state;

use crate::harness::*;

const ALL_CLEAR: &str = "No rule is broken.";

fn polled_with(org: Org, org_settings: &str, rest: &str) -> TestBed {
    let bed = TestBed::new(org);
    bed.configure("", org_settings, rest);
    bed.poll();
    bed
}

/// Polls twice more, which makes three polls in a row, and returns the summary of the alarm that the last one raises.
fn alarm_of_third_poll(bed: &TestBed) -> String {
    assert_eq!(types(&bed.poll()), [] as [&str; 0]);
    let events = bed.poll();
    assert_eq!(types(&events), ["audit.failing"]);
    text(&events[0], "/summary").to_owned()
}

#[test]
fn the_all_clear_is_given_without_a_caveat_when_everything_was_judged() {
    let bed = polled_with(acme(), "", "[policy]\nforbid_open_network = true\nallowed_domains = [\"example.com\"]");
    bed.run("violations").exits(0).says(ALL_CLEAR).does_not_say("note:").does_not_say("warning:");
}

#[test]
fn a_rule_whose_source_is_switched_off_is_not_judged_until_it_is_switched_on() {
    let mut org = acme();
    org.set_network("prod", "0.0.0.0/0", true);
    let policy = "[policy]\nforbid_open_network = true";
    let bed = polled_with(org, USERS_ONLY, policy);

    let limit = "network_access of dev and prod is not among `sources`";
    bed.run("violations").exits(1).does_not_say(ALL_CLEAR).says(&format!("not judged by forbid_open_network: {limit}"));
    bed.run("status").exits(1).says("forbid_open_network");
    assert!(alarm_of_third_poll(&bed).ends_with(limit));

    bed.configure("", "", policy);
    assert_eq!(types(&bed.poll()), ["audit.baseline", "policy.violated", "audit.recovered"]);
}

#[test]
fn a_rule_that_only_the_preset_switches_on_is_named_but_raises_no_alarm() {
    let bed = polled_with(acme(), USERS_ONLY, "[policy]\npreset = \"recommended\"");
    bed.run("violations").exits(1).does_not_say(ALL_CLEAR).says("not judged by forbid_open_network");
    for _ in 0..3 {
        assert_eq!(types(&bed.poll()), [] as [&str; 0]);
    }
}

#[test]
fn a_misspelt_setting_is_named() {
    let bed = polled_with(acme(), "", "[policy]\nrequired_settings = { multiFactorAuthRequierd = true }");
    let limit = "multiFactorAuthRequierd: Atlas reports no such setting; did you mean multiFactorAuthRequired?";
    bed.run("violations").exits(1).does_not_say(ALL_CLEAR).says(limit);
    assert!(alarm_of_third_poll(&bed).ends_with(limit));
}

#[test]
fn access_lists_that_have_not_been_read_yet_keep_the_answer_open() {
    let mut org = acme();
    for number in 0..60 {
        org.grant_org(Key, &format!("key{number:05}"), &["ORG_OWNER"]);
    }
    let bed = polled_with(org, "", "[policy]\nforbid_unrestricted_credentials = true");
    bed.run("violations").exits(1).does_not_say(ALL_CLEAR).says("17 more: the access list has not been read");

    bed.poll();
    bed.run("violations").exits(0).says(ALL_CLEAR);
}

#[test]
fn a_state_that_is_exported_empty_raises_an_alarm() {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "app", &["read@sales"]);
    let bed = TestBed::new(org);
    bed.configure("", "", "[terraform]\nstate = [\"*.tfstate\"]");
    let export = |content: String, minutes_ahead: u64| {
        bed.write("a.tfstate", content);
        set_modified(&bed.path("a.tfstate"), SystemTime::now() + Duration::from_secs(minutes_ahead * 60));
    };
    export(state(&bed.atlas.edit(|org| org.terraform_resources())), 0);
    bed.poll();

    export(state(&[]), 1);
    bed.atlas.edit(|org| org.grant("prod", DatabaseUser, "by-hand", &["atlasAdmin"]));
    let events = bed.failing_poll();
    assert_eq!(types(&events), ["member.added", "audit.failing"]);
    assert!(text(&events[1], "/summary").contains("a.tfstate cannot be used: it used to declare access"));
    bed.run("violations").exits(1).does_not_say(ALL_CLEAR).says("a.tfstate");
}

#[test]
fn leavers_names_the_sources_that_could_hide_one() {
    let mut org = acme();
    org.grant_org(User, "gone@example.com", &["ORG_OWNER"]);
    let bed = polled_with(org, USERS_ONLY, "");
    bed.write("people.csv", format!("email,status\n{ADA},active\n{BOB},active\ngone@example.com,terminated\n"));
    bed.run("leavers --roster people.csv").does_not_say("Everyone").says("org_users");
}

#[test]
fn a_source_that_cannot_hide_an_invitation_is_no_caveat_of_invitations() {
    let bed = polled_with(acme(), "", "");
    bed.fail_all(vec!["databaseUsers".to_owned()]);
    bed.failing_poll();
    bed.run("invitations").exits(0).says("No invitation is open.").does_not_say("blind spot");
    bed.run("access").says("blind spot");
}
