//! Rules that watch between reviews.

use crate::harness::*;

fn under(org: Org, policy: &str) -> TestBed {
    let bed = TestBed::new(org);
    bed.configure("", "", &format!("events = [\"policy.*\"]\n[policy]\n{policy}"));
    bed
}

#[test]
fn an_outsider_is_one_violation_from_the_first_poll_until_they_are_out() {
    let mut org = acme();
    ["prod", "dev"].iter().for_each(|project| org.invite(project, "eve@notexample.com", READ));
    org.grant("dev", User, "Zed@EXAMPLE.com", READ);
    org.grant("dev", User, "charts+5f0c@mongodb.com", READ);
    let bed = under(org, "allowed_domains = [\"Example.com\"]");
    let violated = bed.expect_one("policy.violated", |_| {});
    assert_eq!(
        (text(&violated, "/data/rule"), text(&violated, "/data/principal/name")),
        ("allowed_domains", "eve@notexample.com")
    );
    assert_eq!(types(&bed.poll_after(|org| org.answer("eve@notexample.com", true))), NONE);

    bed.fail(&format!("{}/teams", bed.id("dev")), Answer::with(200, ""));
    bed.atlas.edit(|org| org.grant_org(User, "eve@notexample.com", &[]));
    bed.run("poll").exits(1);
    assert_eq!(types(&bed.new_events()), NONE, "a blind spot resolves nothing");
    bed.stop_intercepting();
    assert_eq!(bed.expect_one("policy.resolved", |_| {})["data"]["condition"], violated["data"]["condition"]);
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn owners_are_counted_as_people_by_every_path() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.set_team("SRE", ADA, true);
    org.grant("prod", Key, "robot", OWNER);
    org.invite("prod", EVE, OWNER);
    let bed = under(org, "max_owners = 1");
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(
        bed.expect_one("policy.violated", |org| org.set_team("SRE", BOB, true))["data"]["project"]["name"],
        "prod"
    );
    assert_eq!(column(&bed.poll_after(|org| org.grant_org(User, BOB, &["ORG_OWNER"])), "/data/project/name"), ["dev"]);
}

#[test]
fn dormancy_goes_by_the_last_sign_in_and_unknown_is_not_dormant() {
    let mut org = acme();
    org.member(User, ADA).last_auth = None;
    let bed = under(org, "dormant_after = \"90d\"");
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(
        bed.expect_one("policy.violated", |org| org.clock = TimeDelta::days(91))["data"]["principal"]["name"],
        BOB
    );
    bed.expect_one("policy.resolved", |org| org.member(User, BOB).last_auth = Some(org.now()));
}

#[test]
fn an_exception_holds_in_its_project_until_its_end() {
    let mut org = acme();
    org.grant("dev", User, EVE, READ);
    let until = (org.now() + TimeDelta::days(10)).format("%F");
    let exception = format!(
        "rule = \"allowed_domains\"\nuser = \"{EVE}\"\nproject = \"dev\"\nreason = \"Contract\"\nuntil = {until}"
    );
    let bed = under(org, &format!("allowed_domains = [\"example.com\"]\n[[policy.exceptions]]\n{exception}"));
    assert_eq!(types(&bed.poll()), NONE);
    bed.expect_one("policy.violated", |org| org.grant("prod", User, EVE, READ));
    bed.expect_one("policy.resolved", |org| org.grant("prod", User, EVE, &[]));
    bed.expect_one("policy.violated", |org| org.clock = TimeDelta::days(12));
}
