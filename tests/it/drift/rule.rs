//! The rule `terraform`, which raises a violation for access that no state declares.

use std::time::UNIX_EPOCH;

use atlas_audit::fake_atlas::terraform::{PASSWORD, Resource, state};

use super::{TERRAFORM, current_resources, export_state, managed_org};
use crate::harness::*;

/// Returns "severity name resolution" for each event of the rule. Only the end of a violation has a resolution.
fn rule_events(events: &[Value]) -> Vec<String> {
    let mut lines = Vec::new();
    for event in events.iter().filter(|event| event["data"]["rule"] == "terraform") {
        let line = joined_fields(event, &["/severity", "/data/drift/name", "/data/resolution"]);
        lines.push(line.trim().to_owned());
    }
    lines
}

#[test]
fn a_violation_is_raised_once_every_state_is_newer_and_its_end_gives_the_reason() {
    let bed = TestBed::new(managed_org());
    bed.configure("", "", TERRAFORM);
    let original_state = state(&current_resources(&bed));
    export_state(&bed, "a", &original_state, 0);
    export_state(&bed, "b", state(&[]), 0);
    bed.poll();

    let events = bed.poll_after(|org| {
        org.set_network("prod", "0.0.0.0/0", true);
        org.grant("prod", DatabaseUser, "adhoc", &["read"]);
        org.set_custom_role("prod", "extra", &["backup"]);
        org.grant("prod", Team, "Data", READ);
    });
    assert_eq!(rule_events(&events), NONE);

    // Every state must be newer than the change by the grace period, which is 15 minutes.
    export_state(&bed, "a", &original_state, 16);
    export_state(&bed, "b", state(&[]), 14);
    assert_eq!(rule_events(&bed.poll()), NONE);
    export_state(&bed, "b", state(&[]), 16);
    assert_eq!(rule_events(&bed.poll()), ["warning extra", "warning adhoc", "critical 0.0.0.0/0", "warning Data"]);
    assert_eq!(bed.rows("drift").len(), 4);

    // The user gets an exception, the team is declared, the network is removed, and no state manages custom roles.
    let exception = "[[policy.exceptions]]\nrule = \"terraform\"\nuser = \"adhoc\"\nreason = \"Incident\"";
    bed.configure("", "", &format!("{TERRAFORM}\n{exception}"));
    let mut resources = current_resources(&bed);
    resources.retain(|(kind, attributes)| {
        *kind != "custom_db_role" && attributes["username"] != "adhoc" && attributes["cidr_block"] != "0.0.0.0/0"
    });
    export_state(&bed, "a", state(&resources), 16);
    let events = bed.poll_after(|org| org.set_network("prod", "0.0.0.0/0", false));

    let mut ends = rule_events(&events);
    ends.sort();
    assert_eq!(ends, ["info 0.0.0.0/0 fixed", "info Data fixed", "info adhoc excepted", "info extra unwatched"]);
}

/// Damages states/b.tfstate, which alone declares Bob's roles, and expects an alarm with `advice` but no violation.
fn assert_damaged_state_is_a_blind_spot(advice: &str, damage: impl FnOnce(&TestBed)) {
    let bed = TestBed::new(managed_org());
    bed.configure("", "", &format!("{TERRAFORM}\nmax_age = \"7d\""));
    let (bobs_resources, other_resources): (Vec<Resource>, Vec<Resource>) =
        current_resources(&bed).into_iter().partition(|(_, attributes)| attributes["username"] == BOB);
    export_state(&bed, "a", state(&other_resources), 20);
    export_state(&bed, "b", state(&bobs_resources), 20);
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);

    damage(&bed);
    bed.run("poll").exits(1).does_not_say(PASSWORD);
    let mut events = bed.new_events();
    events.extend(bed.failing_poll());
    assert_eq!(types(&events), ["audit.failing"], "{events:#?}");
    assert!(events[0].to_string().contains(advice), "{events:#?}");
    bed.run("drift").exits(2).says(advice);
    bed.run("check").exits(1).says("b.tfstate");
    bed.run("violations").exits(1).says("blind spot");

    // Bob's roles become unmanaged only when the operator retires the state.
    bed.rewrite_config("max_age", "retired = [\"states/b.*\"]\nmax_age");
    assert_eq!(
        types_and_severities(&bed.poll()),
        ["policy.violated warning", "policy.violated warning", "audit.recovered info"]
    );
}

#[test]
fn a_state_that_cannot_be_used_is_a_blind_spot_and_makes_nothing_unmanaged() {
    assert_damaged_state_is_a_blind_spot("`retired`", |bed| {
        std::fs::remove_file(bed.path("states/b.tfstate")).unwrap();
    });
    assert_damaged_state_is_a_blind_spot("ends too early", |bed| {
        export_state(bed, "b", format!("{{\"version\": \"{PASSWORD}"), 20);
    });
    assert_damaged_state_is_a_blind_spot("max_age", |bed| set_modified(&bed.path("states/b.tfstate"), UNIX_EPOCH));
}
