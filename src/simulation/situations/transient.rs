//! Tests access that is granted and taken away again between two reads, which only a feed shows.

use super::prelude::*;
use crate::model::text;

/// Access that is granted and then revoked, and what the event must say about it.
struct Visit {
    grant: Edit,
    revoke: Edit,
    summary_start: &'static str,
    data: Value,
}

fn remove_eve(org: &mut Org) {
    org.grant_org(User, EVE, &[]);
}

/// Logs a change to Bob's membership of the team sre, with the team's id, without making the change.
fn log_team_entry(org: &mut Org, entry_type: &str) {
    let team_id = org.member(Team, "sre").id.clone();
    org.log_with(entry_type, None, &[("targetUsername", BOB), ("teamId", &team_id)]);
}

/// Adds the address to the feed entry of a change to an IP access list. During an edit the feed has only new entries.
fn name_the_network(org: &mut Org) {
    let (entry, ..) = &mut org.feed[0];
    entry["whitelistEntry"] = ANYWHERE.into();
}

fn visits() -> [Visit; 7] {
    [
        Visit {
            grant: |org| org.grant("prod", User, EVE, OWNER),
            revoke: remove_eve,
            summary_start: "eve@example.net was added to prod and removed",
            data: json!({"transient": "membership", "team": null}),
        },
        Visit {
            grant: |org| org.invite("prod", EVE, OWNER),
            revoke: remove_eve,
            summary_start: "eve@example.net was invited to prod and removed",
            data: json!({"transient": "membership"}),
        },
        Visit {
            grant: |org| org.grant_org(User, EVE, &["ORG_OWNER"]),
            revoke: remove_eve,
            summary_start: "eve@example.net was added to organization Acme and removed",
            data: json!({"affected_projects": []}),
        },
        Visit {
            grant: |org| org.grant("prod", Team, "sre", OWNER),
            revoke: |org| org.grant("prod", Team, "sre", &[]),
            summary_start: "Team sre was added to prod and removed",
            data: json!({"principal": {"name": "sre"}, "team": null}),
        },
        Visit {
            grant: |org| log_team_entry(org, "JOINED_TEAM"),
            revoke: |org| log_team_entry(org, "REMOVED_FROM_TEAM"),
            summary_start: "bob@example.com was added to team sre and removed",
            data: json!({"transient": "team", "team": {"name": "sre"}}),
        },
        Visit {
            grant: |org| org.grant("prod", User, BOB, OWNER),
            revoke: |org| org.grant("prod", User, BOB, READ),
            summary_start: "The roles of bob@example.com in prod were changed, and changed back",
            data: json!({"transient": "roles"}),
        },
        Visit {
            grant: |org| {
                org.set_network("prod", ANYWHERE, true);
                name_the_network(org);
            },
            revoke: |org| {
                org.set_network("prod", ANYWHERE, false);
                name_the_network(org);
            },
            summary_start: "0.0.0.0/0 was put on the IP access list of prod and taken off",
            data: json!({"transient": "network"}),
        },
    ]
}

#[tokio::test(start_paused = true)]
async fn transient_access_is_reported_with_its_start_and_end() {
    for Visit { grant, revoke, summary_start, mut data } in visits() {
        let mut rig = Rig::watching(|org| org.grant_org(Team, "sre", &["ORG_MEMBER"])).await;
        rig.edit(grant).await;
        let granted_at = rig.now();

        // The edit waits two more seconds, which makes two minutes.
        wait_seconds(118).await;
        rig.edit(revoke).await;
        let revoked_at = rig.now();

        let events = rig.poll_times(3).await;
        assert_eq!(summaries(&events), [format!("{summary_start} 2 minutes later, between two polls")]);
        data["detail"] = json!(format!("from {} to {}", text::time(granted_at), text::time(revoked_at)));
        assert_data(&events, "access.transient", data);
    }
}

#[tokio::test(start_paused = true)]
async fn a_transient_member_is_reported_for_the_organization_unless_they_were_in_a_watched_project() {
    let grants: [(Edit, &str); 3] = [
        (|org| org.grant("prod", User, EVE, OWNER), "prod"),
        (|org| org.grant_org(User, EVE, &["ORG_OWNER"]), "organization Acme"),
        (|org| org.grant("dev", User, EVE, OWNER), "organization Acme"),
    ];
    let mut rig = Rig::new(|_| {});
    rig.configure(|watch| watch.exclude = selector(&["dev"]));
    rig.poll().await;

    for (grant, scope) in grants {
        rig.edit(|org| {
            grant(org);
            remove_eve(org);
        })
        .await;

        let mut events = rig.fast_lane_turn().await;
        events.extend(rig.poll().await);
        let summary = format!("{EVE} was added to {scope} and removed moments later, between two polls");
        assert_eq!(summaries(&events), [summary]);
    }
}

fn add_and_remove_a_database_user(org: &mut Org) {
    org.grant("prod", DatabaseUser, "app", READ);
    org.grant("prod", DatabaseUser, "app", &[]);
}

#[tokio::test(start_paused = true)]
async fn a_feed_entry_is_kept_for_hours_until_its_listing_can_be_read() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(add_and_remove_a_database_user).await;
    rig.make_unreadable("groups/prod/databaseUsers");
    for _ in 0..2 {
        wait_seconds(HOUR).await;
        assert_eq!(rig.poll().await, NO_EVENTS);
    }

    rig.clear_faults();
    assert_eq!(types_and_severities(&rig.poll().await), ["access.transient warning"]);
}

#[tokio::test(start_paused = true)]
async fn the_feed_of_a_new_project_counts_from_its_creation_even_if_its_first_read_failed() {
    for failure_count in [0, ALWAYS] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.inject("groups/new/events", Fault::unreadable(), failure_count);
        rig.edit(|org| {
            org.add_project("new");
        })
        .await;
        rig.edit(|org| {
            org.grant("new", User, BOB, READ);
            org.grant("new", User, BOB, &[]);
        })
        .await;

        let mut events = rig.poll().await;
        rig.clear_faults();
        events.extend(rig.poll().await);
        assert_eq!(types_and_severities(&events), ["project.added info", "access.transient warning"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_entry_about_a_source_that_is_not_read_is_not_reported() {
    let mut rig = Rig::new(|_| {});
    rig.select_sources(&[Source::ProjectUsers, Source::Activity]);
    rig.poll().await;

    rig.edit(add_and_remove_a_database_user).await;
    assert_eq!(rig.poll_times(3).await, NO_EVENTS);
}

#[tokio::test(start_paused = true)]
async fn if_a_reread_fails_transient_access_is_reported_only_when_the_first_read_was_well_after_it() {
    let cases: [(u64, &[&str]); 2] = [(30, &["access.transient warning"]), (2, &[])];
    for (seconds_until_the_poll, expected) in cases {
        let mut rig = Rig::watching(|_| {}).await;
        rig.edit(add_and_remove_a_database_user).await;
        wait_seconds(seconds_until_the_poll).await;

        rig.inject_from_second_request("groups/prod/databaseUsers", Fault::unreadable());
        assert_eq!(types_and_severities(&rig.poll_now().await), expected);
    }
}
