//! Tests the `[policy]` rules about people: allowed domains, the number of owners, dormancy and exceptions.

use crate::harness::*;

/// Returns a test bed with this policy, whose webhook receives only policy events.
fn bed_with_policy(org: Org, policy: &str) -> TestBed {
    let bed = TestBed::new(org);
    bed.configure("", "", &format!("events = [\"policy.*\"]\n[policy]\n{policy}"));
    bed
}

#[test]
fn an_outsider_is_one_violation_from_the_first_poll_until_they_are_removed() {
    let outsider = "eve@notexample.com";
    let mut org = acme();
    org.invite("prod", outsider, READ);
    org.invite("dev", outsider, READ);
    // Neither is an outsider: domains are compared without case, and the second is the user of Atlas Charts.
    org.grant("dev", User, "Zed@EXAMPLE.com", READ);
    org.grant("dev", User, "charts+5f0c@mongodb.com", READ);
    let bed = bed_with_policy(org, "allowed_domains = [\"Example.com\"]");

    let violated = bed.expect_one("policy.violated", |_| {});
    assert_eq!(violated["data"]["rule"], "allowed_domains");
    assert_eq!(violated["data"]["principal"]["name"], outsider);

    let events = bed.poll_after(|org| org.answer(outsider, true));
    assert_eq!(types(&events), NONE);

    bed.fail(&format!("{}/teams", bed.id("dev")), Answer::with(200, ""));
    bed.atlas.edit(|org| org.grant_org(User, outsider, &[]));
    assert_eq!(types(&bed.failing_poll()), NONE, "a blind spot resolves nothing");

    bed.stop_intercepting();
    let resolved = bed.expect_one("policy.resolved", |_| {});
    assert_eq!(resolved["data"]["condition"], violated["data"]["condition"]);
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn max_owners_counts_each_active_person_once_by_any_path() {
    // Ada, who owns prod by two paths, is its only owner. The key and the invitation do not count.
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.set_team("SRE", ADA, true);
    org.grant("prod", Key, "robot", OWNER);
    org.invite("prod", EVE, OWNER);
    let bed = bed_with_policy(org, "max_owners = 1");
    assert_eq!(types(&bed.poll()), NONE);

    let violated = bed.expect_one("policy.violated", |org| org.set_team("SRE", BOB, true));
    assert_eq!(violated["data"]["project"]["name"], "prod");

    let events = bed.poll_after(|org| org.grant_org(User, BOB, &["ORG_OWNER"]));
    assert_eq!(column(&events, "/data/project/name"), ["dev"]);
}

#[test]
fn dormancy_depends_on_the_last_sign_in_and_an_unknown_one_is_not_dormant() {
    let mut org = acme();
    org.member(User, ADA).last_auth = None;
    let bed = bed_with_policy(org, "dormant_after = \"90d\"");
    assert_eq!(types(&bed.poll()), NONE);

    let violated = bed.expect_one("policy.violated", |org| org.clock = TimeDelta::days(91));
    assert_eq!(violated["data"]["principal"]["name"], BOB);

    bed.expect_one("policy.resolved", |org| org.member(User, BOB).last_auth = Some(org.now()));
}

#[test]
fn an_exception_applies_only_in_its_project_and_until_it_expires() {
    let mut org = acme();
    org.grant("dev", User, EVE, READ);
    let until = (org.now() + TimeDelta::days(10)).format("%F");
    let policy = format!(
        r#"allowed_domains = ["example.com"]
[[policy.exceptions]]
rule = "allowed_domains"
user = "{EVE}"
project = "dev"
reason = "Contract"
until = {until}"#
    );
    let bed = bed_with_policy(org, &policy);
    assert_eq!(types(&bed.poll()), NONE);

    bed.expect_one("policy.violated", |org| org.grant("prod", User, EVE, READ));
    bed.expect_one("policy.resolved", |org| org.grant("prod", User, EVE, &[]));
    bed.expect_one("policy.violated", |org| org.clock = TimeDelta::days(12));
}
