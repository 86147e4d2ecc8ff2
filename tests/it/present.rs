//! What is said about the present is true now, and `fixed` is said only on evidence.

use chrono::TimeDelta;

use crate::harness::*;

const ROSTER: &str = "[roster]\nfile = \"people.csv\"\nrevoke_within = \"1d\"";
const GONE: &str = "gone@example.com";

fn roster_with(extra_row: &str) -> String {
    format!("email,status\n{ADA},active\n{BOB},active\n{GONE},terminated\n{extra_row}")
}

/// Returns a test bed whose first poll has found exactly one violation.
fn with_one_violation(org: Org, config: &str) -> TestBed {
    let bed = TestBed::new(org);
    bed.configure("", "", config);
    bed.write("people.csv", roster_with(""));
    assert_eq!(types(&bed.poll()), ["audit.baseline", "policy.violated"]);
    bed
}

fn resolutions(events: &[Value]) -> Vec<&str> {
    events.iter().filter_map(|event| event["data"]["resolution"].as_str()).collect()
}

#[test]
fn a_violation_has_todays_text_and_severity_and_keeps_its_start() {
    let mut org = acme();
    org.grant("prod", User, GONE, OWNER);
    org.grant("dev", User, GONE, READ);
    let bed = with_one_violation(org, ROSTER);
    let before = bed.rows("violations").remove(0);
    assert_eq!(before["severity"], "critical");

    bed.poll_after(|org| org.grant("prod", User, GONE, &[]));
    let after = bed.rows("violations").remove(0);
    assert_eq!(after["severity"], "warning");
    assert!(text(&after, "/summary").ends_with("Ways in: dev directly and the organization as Organization Member"));
    assert_eq!((&after["since"], &after["event_id"]), (&before["since"], &before["event_id"]));

    bed.run("report --from 1d --out out").exits(0);
    assert!(!bed.read("out/violations.csv").contains("prod directly"));
}

fn owning(principal: &str) -> String {
    format!("{ROSTER}\n[[owners]]\nprincipal = \"{principal}\"\nprojects = [\"prod\"]\nowner = \"{GONE}\"")
}

#[test]
fn a_rename_does_not_take_a_database_user_from_its_owner() {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "etl", &["read@sales"]);
    let bed = with_one_violation(org, &owning("etl"));

    assert_eq!(types(&bed.poll_after(|org| org.rename_project("prod", "live"))), ["project.renamed"]);
    assert_eq!(column(&bed.rows("violations"), "/owner"), [GONE]);
    assert_eq!(column(&bed.rows(&format!("access --user {GONE}")), "/principal/name"), ["etl"]);
    bed.run("leavers").exits(1).says("etl");
}

#[test]
fn a_leavers_key_is_fixed_only_by_deleting_it() {
    let mut org = acme();
    org.grant("prod", Key, "deployky", READ);
    let bed = with_one_violation(org, &owning("deployky"));

    assert_eq!(resolutions(&bed.poll_after(|org| org.grant("dev", Key, "deployky", READ))), [] as [&str; 0]);
    assert_eq!(bed.rows("violations").len(), 1);
    assert_eq!(resolutions(&bed.poll_after(|org| org.grant("prod", Key, "deployky", &[]))), ["unwatched"]);

    bed.poll_after(|org| org.grant("prod", Key, "deployky", READ));
    assert_eq!(resolutions(&bed.poll_after(|org| org.grant_org(Key, "deployky", &[]))), ["fixed"]);
}

#[test]
fn a_violation_that_an_edit_of_its_rule_ends_is_rule_changed() {
    let unrestricted = "[policy]\nforbid_unrestricted_credentials = true";
    for (before, after) in [
        (unrestricted.to_owned(), format!("{unrestricted}\nprivileged_roles = [\"ORG_OWNER\"]")),
        ("[policy]\nmax_owners = 1".to_owned(), "[policy]\nmax_owners = 2".to_owned()),
        (
            "[policy]\nallowed_domains = [\"example.com\"]".to_owned(),
            "[policy]\nallowed_domains = [\"example.com\", \"example.net\"]".to_owned(),
        ),
    ] {
        let mut org = acme();
        org.grant("prod", User, "eve@example.net", OWNER);
        org.grant("prod", Key, "deployky", OWNER);
        org.set_access_list(Key, "deployky", "0.0.0.0/0", true);
        let bed = with_one_violation(org, &before);

        bed.configure("", "", &after);
        assert_eq!(resolutions(&bed.poll()), ["rule_changed"], "{after}");
    }
}

#[test]
fn a_violation_that_outlasts_an_edit_of_its_rule_can_still_be_fixed() {
    let mut org = acme();
    org.grant("prod", User, "eve@example.net", READ);
    let bed = with_one_violation(org, "[policy]\nallowed_domains = [\"example.com\"]");
    bed.configure("", "", "[policy]\nallowed_domains = [\"example.com\", \"example.org\"]");
    assert_eq!(types(&bed.poll()), [] as [&str; 0]);

    assert_eq!(resolutions(&bed.poll_after(|org| org.grant_org(User, "eve@example.net", &[]))), ["fixed"]);
}

#[test]
fn a_new_hire_whom_the_roster_learns_of_late_is_no_leaver_in_the_report() {
    let mut org = acme();
    org.grant("prod", User, "new@example.com", READ);
    let bed = with_one_violation(org, ROSTER);
    bed.write("people.csv", roster_with("new@example.com,active\n"));
    assert_eq!(resolutions(&bed.poll()), ["fixed"]);
    bed.poll_after(|org| org.grant("prod", User, GONE, READ));
    bed.poll_after(|org| org.grant_org(User, GONE, &[]));

    bed.run("report --from 1d --out out").exits(0);
    let sheet = bed.read("out/leavers.csv");
    assert!(sheet.contains(GONE) && !sheet.contains("new@example.com"), "{sheet}");
}

#[test]
fn a_keys_last_use_does_not_move_backwards_when_an_address_is_replaced() {
    let mut org = acme();
    org.grant("prod", Key, "deployky", READ);
    org.set_access_list(Key, "deployky", "203.0.113.7/32", true);
    let bed = TestBed::new(org);
    bed.configure("", "", "[policy]\nunused_key_after = \"90d\"");
    bed.poll();
    let last_use = || bed.rows("inventory --kind credential").remove(0)["last_used"].clone();
    let before = last_use();
    assert!(before.is_string());

    let events = bed.poll_after(|org| {
        org.set_access_list(Key, "deployky", "203.0.113.7/32", false);
        org.set_access_list(Key, "deployky", "203.0.113.8/32", true);
        org.member(Key, "deployky").last_auth = Some(org.now() - TimeDelta::days(200));
    });
    assert!(!types(&events).contains(&"policy.violated"));
    assert_eq!(last_use(), before);
}

#[test]
fn an_invitation_into_a_team_is_listed_for_the_teams_projects() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.invite("prod", "new@example.com", READ);
    org.member(User, "new@example.com").roles.clear();
    org.set_team("SRE", "new@example.com", true);
    let bed = TestBed::watching(org, "");

    assert_eq!(column(&bed.rows("invitations --project prod"), "/principal/name"), ["new@example.com"]);
    bed.run("invitations --project dev").exits(0).says("No invitation is open.");
}
