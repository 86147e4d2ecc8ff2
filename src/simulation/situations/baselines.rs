//! Tests what is reported when the audit starts or stops watching something.

use super::prelude::*;
use crate::rules::forbid_open_network::ForbidOpenNetwork;
use crate::rules::forbid_personal_email::ForbidPersonalEmail;

/// Adds a privileged principal of each kind. Bob is in a team that owns dev, and Eve and a key own the organization.
fn add_privileged_members(org: &mut Org) {
    org.grant("dev", Team, "sre", OWNER);
    org.set_team("sre", BOB, true);
    org.grant_org(User, EVE, &["ORG_OWNER"]);
    org.grant_org(Key, "root", &["ORG_OWNER"]);
    org.set_custom_role("dev", "almighty", &["atlasAdmin"]);
    org.grant("dev", DatabaseUser, "app", &["almighty"]);
    org.grant("dev", DatabaseUser, "reader", &["read"]);
}

/// Asserts that the only event is a baseline, and describes the members that it lists, in sorted order.
fn baseline_members(events: &[Value]) -> Vec<String> {
    assert_eq!(types(events), ["audit.baseline"]);
    let members = events[0]["data"]["members"].as_array().unwrap();
    let mut descriptions: Vec<String> = members.iter().map(describe_member).collect();
    descriptions.sort();
    descriptions
}

/// Returns the member's name, the project or team through which it is privileged, and its first role.
fn describe_member(member: &Value) -> String {
    let fields =
        [&member["principal"]["name"], &member["project"]["name"], &member["via"]["name"], &member["roles"][0]];
    let words: Vec<&str> = fields.into_iter().filter_map(Value::as_str).collect();
    words.join(" ").replace("@example.com", "")
}

#[tokio::test(start_paused = true)]
async fn the_baseline_of_a_newly_watched_project_lists_everyone_who_is_privileged_in_it() {
    let mut rig = Rig::new(add_privileged_members);
    rig.configure(|watch| watch.exclude = selector(&["dev"]));
    let expected = ["ada prod GROUP_OWNER", "eve@example.net ORG_OWNER", "root ORG_OWNER"];
    assert_eq!(baseline_members(&rig.poll().await), expected);

    rig.configure(|watch| watch.exclude = selector(&[]));
    let expected = [
        "ada dev GROUP_OWNER",
        "app dev almighty@admin",
        "bob sre GROUP_OWNER",
        "eve@example.net ORG_OWNER",
        "root ORG_OWNER",
        "sre dev GROUP_OWNER",
    ];
    assert_eq!(baseline_members(&rig.poll().await), expected);
}

#[tokio::test(start_paused = true)]
async fn the_baseline_of_a_newly_read_source_lists_those_whom_it_shows_to_be_privileged() {
    use Source::{ApiKeys, CustomRoles, DatabaseUsers, NetworkAccess, OrgUsers, ProjectUsers, Teams};
    let all_sources = [ProjectUsers, CustomRoles, DatabaseUsers, Teams, OrgUsers, ApiKeys, NetworkAccess];
    let cases: [(Source, &[&str]); 6] = [
        (CustomRoles, &["app dev almighty@admin"]),
        (DatabaseUsers, &["app dev almighty@admin"]),
        (Teams, &["bob sre GROUP_OWNER", "sre dev GROUP_OWNER"]),
        (OrgUsers, &["bob sre GROUP_OWNER", "eve@example.net ORG_OWNER"]),
        (ApiKeys, &["root ORG_OWNER"]),
        (NetworkAccess, &[]),
    ];

    for (new_source, expected) in cases {
        let mut rig = Rig::new(add_privileged_members);
        let other_sources: Vec<Source> = all_sources.into_iter().filter(|source| *source != new_source).collect();
        rig.select_sources(&other_sources);
        rig.poll().await;

        rig.select_sources(&all_sources);
        let events = rig.poll().await;
        assert_eq!(baseline_members(&events), expected, "{new_source}");
        assert_eq!(events[0]["data"]["sources"], json!([new_source]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_baseline_counts_each_person_once_and_only_the_first_baseline_counts_findings() {
    let mut rig = Rig::new(|org| {
        org.grant("prod", User, "cy@gmail.com", READ);
        org.invite("dev", EVE, READ);
    });
    rig.select_sources(&[Source::ProjectUsers]);
    rig.settings.policy.recommended.forbid_personal_email = Some(ForbidPersonalEmail);
    let counts = "Now auditing 2 projects in Acme: 3 people, 1 open invitation (sources: project_users)";
    assert_eq!(summaries(&rig.poll().await), [format!("{counts}. `atlas-audit scan` would show 1 finding")]);

    rig.edit_without_feed_entries(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    rig.select_sources(&[Source::ProjectUsers, Source::DatabaseUsers]);
    assert_eq!(summaries(&rig.poll().await), ["Now auditing 2 projects in Acme (sources: database_users)"]);
}

#[tokio::test(start_paused = true)]
async fn a_baseline_counts_findings_unless_there_are_none_or_the_preset_reports_them() {
    struct Case {
        has_preset: bool,
        open_projects: &'static [&'static str],
        summary_ending: &'static str,
    }
    let cases = [
        Case { has_preset: false, open_projects: &["prod", "dev"], summary_ending: "would show 2 findings" },
        Case { has_preset: true, open_projects: &["prod"], summary_ending: ")" },
        Case { has_preset: false, open_projects: &[], summary_ending: ")" },
    ];

    for case in cases {
        let mut rig = Rig::new(|org| {
            for project in case.open_projects {
                org.set_network(project, ANYWHERE, true);
            }
        });
        rig.settings.policy.has_preset = case.has_preset;
        rig.settings.policy.recommended.forbid_open_network = Some(ForbidOpenNetwork);
        rig.select_sources(&[Source::ProjectUsers, Source::NetworkAccess]);

        let events = rig.poll().await;
        assert!(summaries(&events)[0].ends_with(case.summary_ending), "{:?}", summaries(&events));
    }
}

#[tokio::test(start_paused = true)]
async fn a_baseline_after_a_failed_read_is_a_warning_that_names_the_privileged() {
    for (failing_path, projects) in [("groups/dev/users", "dev"), ("groups", "dev and prod")] {
        let mut rig = Rig::new(|_| {});
        rig.inject(failing_path, Fault::unreadable(), 1);
        let events = rig.poll().await;
        assert!(column(&events, "/severity").iter().all(|severity| *severity == "info"));

        let events = rig.poll().await;
        assert_eq!(types_and_severities(&events), ["audit.baseline warning"]);
        let ending = format!("It could not read {projects} until now. Privileged there: {ADA}");
        assert!(summaries(&events)[0].ends_with(&ending), "{:?}", summaries(&events));
    }
}

#[tokio::test(start_paused = true)]
async fn a_baseline_after_a_failed_read_is_a_warning_even_if_the_projects_show_nobody_privileged() {
    let mut rig = Rig::new(|org| org.grant_org(User, EVE, &["ORG_OWNER"]));
    rig.select_sources(&[Source::OrgSettings]);
    rig.inject("groups", Fault::unreadable(), 1);
    assert_eq!(types_and_severities(&rig.poll_times(2).await), ["audit.baseline warning"]);
}

#[tokio::test(start_paused = true)]
async fn what_changed_while_a_project_was_not_watched_is_reported_with_its_baseline() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.configure(|watch| watch.exclude = selector(&["prod"]));
    let events = rig.poll().await;
    assert_eq!(summaries(&events), ["No longer auditing prod: the configuration or the credential changed"]);

    rig.edit(|org| {
        org.grant("prod", User, BOB, OWNER);
        org.grant("prod", Key, "visitor", READ);
        org.grant("prod", Key, "visitor", &[]);
    })
    .await;
    rig.configure(|watch| watch.exclude = selector(&[]));

    let events = rig.poll().await;
    assert_data(&events, "audit.baseline", json!({"affected_projects": [{"name": "prod"}]}));
    assert_data(&events, "member.roles_changed", json!({"principal": {"name": BOB}}));
    assert!(!types(&events).contains(&"access.transient"));
}

#[tokio::test(start_paused = true)]
async fn a_narrowed_audit_says_what_it_stopped_watching_and_why() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.replace_credential(Permit::OrgReadOnly);
    let events = rig.poll().await;
    let summary = "No longer auditing legacy_invitations of dev and prod: the credential may not read it";
    assert_eq!(summaries(&events), [summary]);
    assert_data(&events, "audit.narrowed", json!({"sources": ["legacy_invitations"]}));

    rig.select_projects(&["other"]);
    let summary = "No longer auditing organization Acme: the configuration or the credential changed";
    assert_eq!(summaries(&rig.poll().await), [summary]);
}

/// Gives the audit's own service account, and one other, a secret that lasts for `lifetime_days`.
///
/// Each of `polls` is the number of days that are left at a poll, and the number of warnings that it must raise.
async fn assert_expiry_warnings(lifetime_days: i64, polls: [(i64, usize); 4]) {
    let mut rig = Rig::new(|org| {
        let now = org.now();
        for name in ["audit", "other"] {
            let account = org.member(Account, name);
            account.secrets = vec![now];
            account.expires = Some(now + TimeDelta::days(lifetime_days));
        }
    });
    let account = rig.member(Account, "audit");
    let expires_at = account.expires.unwrap();
    rig.configure(|watch| watch.user = account.id);
    rig.poll().await;

    for (days_left, warning_count) in polls {
        let time_until_poll = expires_at - TimeDelta::days(days_left) - rig.now();
        wait_seconds(time_until_poll.num_seconds().try_into().unwrap_or(0)).await;

        let events = rig.poll().await;
        assert_eq!(events.len(), warning_count, "{days_left} of {lifetime_days} days");
        if warning_count > 0 {
            let data = json!({"principal": {"name": "audit"}, "expires_at": expires_at});
            assert_data(&events, "credential.expiring", data);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_expiry_of_the_audits_own_secret_raises_one_warning_in_each_window() {
    assert_expiry_warnings(100, [(15, 0), (13, 1), (8, 0), (6, 1)]).await;
    assert_expiry_warnings(8, [(5, 0), (3, 1), (3, 0), (0, 0)]).await;
}
