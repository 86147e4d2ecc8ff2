//! What is said when the watching begins and ends.

use super::rig::*;
use crate::model::Source;
use crate::rules::forbid_open_network::ForbidOpenNetwork;
use crate::rules::forbid_personal_email::ForbidPersonalEmail;

/// Ada owns both projects, Bob is in a team that owns dev, and Eve owns the organization.
fn privileged(org: &mut Org) {
    org.grant("dev", Team, "sre", OWNER);
    org.set_team("sre", BOB, true);
    org.grant_org(User, EVE, &["ORG_OWNER"]);
    org.grant_org(Key, "root", &["ORG_OWNER"]);
    org.set_custom_role("dev", "almighty", &["atlasAdmin"]);
    org.grant("dev", DatabaseUser, "app", &["almighty"]);
    org.grant("dev", DatabaseUser, "reader", &["read"]);
}

/// Of the baseline: each name, with the project or team through which it is privileged.
fn members(events: &[Value]) -> Vec<String> {
    assert_eq!(column(events, "/type"), ["audit.baseline"]);
    let member = |it: &Value| {
        let words = [&it["principal"]["name"], &it["project"]["name"], &it["via"]["name"], &it["roles"][0]];
        Vec::from_iter(words.into_iter().filter_map(Value::as_str)).join(" ").replace("@example.com", "")
    };
    let mut members = Vec::from_iter(events[0]["data"]["members"].as_array().unwrap().iter().map(member));
    members.sort();
    members
}

#[tokio::test(start_paused = true)]
async fn a_newly_watched_project_comes_with_all_who_are_privileged_in_it() {
    let mut rig = Rig::new(privileged);
    rig.configure(|watch| watch.exclude = selector(&["dev"]));
    assert_eq!(members(&rig.poll().await), ["ada prod GROUP_OWNER", "eve@example.net ORG_OWNER", "root ORG_OWNER"]);
    rig.configure(|watch| watch.exclude = selector(&[]));
    let expected = [
        "ada dev GROUP_OWNER",
        "app dev almighty@admin",
        "bob sre GROUP_OWNER",
        "eve@example.net ORG_OWNER",
        "root ORG_OWNER",
        "sre dev GROUP_OWNER",
    ];
    assert_eq!(members(&rig.poll().await), expected);
}

#[tokio::test(start_paused = true)]
async fn a_newly_read_source_comes_with_those_whom_it_shows_to_be_privileged() {
    use Source::*;
    for (source, expected) in [
        (CustomRoles, &["app dev almighty@admin"][..]),
        (DatabaseUsers, &["app dev almighty@admin"]),
        (Teams, &["bob sre GROUP_OWNER", "sre dev GROUP_OWNER"]),
        (OrgUsers, &["bob sre GROUP_OWNER", "eve@example.net ORG_OWNER"]),
        (ApiKeys, &["root ORG_OWNER"]),
        (NetworkAccess, &[]),
    ] {
        let mut rig = Rig::new(privileged);
        let all = vec![ProjectUsers, CustomRoles, DatabaseUsers, Teams, OrgUsers, ApiKeys, NetworkAccess];
        rig.configure(|watch| watch.sources = Some(all.iter().copied().filter(|it| *it != source).collect()));
        rig.poll().await;
        rig.configure(|watch| watch.sources = Some(all));
        let events = rig.poll().await;
        assert_eq!(members(&events), expected, "{source}");
        assert_eq!(events[0]["data"]["sources"], json!([source]));
    }
}

#[tokio::test(start_paused = true)]
async fn it_counts_each_person_once_and_only_the_first_counts_the_findings() {
    let mut rig = Rig::new(|org| {
        org.grant("prod", User, "cy@gmail.com", READ);
        org.invite("dev", EVE, READ);
    });
    rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers]));
    rig.settings.policy.recommended.forbid_personal_email = Some(ForbidPersonalEmail);
    let counted = "Now auditing 2 projects in Acme: 3 people, 1 open invitation (sources: project_users)";
    assert_eq!(summaries(&rig.poll().await), [format!("{counted}. `atlas-audit scan` would show 1 finding")]);

    rig.edit_with_delay(None, |org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers, Source::DatabaseUsers]));
    assert_eq!(summaries(&rig.poll().await), ["Now auditing 2 projects in Acme (sources: database_users)"]);
}

#[tokio::test(start_paused = true)]
async fn the_findings_are_counted_unless_the_preset_tells_them() {
    for (has_preset, networks, ending) in
        [(false, &["prod", "dev"][..], "would show 2 findings"), (true, &["prod"], ")"), (false, &[], ")")]
    {
        let mut rig = Rig::new(|org| networks.iter().for_each(|project| org.set_network(project, ANYWHERE, true)));
        rig.settings.policy.has_preset = has_preset;
        rig.settings.policy.recommended.forbid_open_network = Some(ForbidOpenNetwork);
        rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers, Source::NetworkAccess]));
        let events = rig.poll().await;
        assert!(summaries(&events)[0].ends_with(ending), "{:?}", summaries(&events));
    }
}

#[tokio::test(start_paused = true)]
async fn a_first_read_after_failed_ones_is_a_warning_that_names_the_privileged() {
    for (path, project) in [("groups/dev/users", "dev"), ("groups", "dev and prod")] {
        let mut rig = Rig::new(|_| {});
        rig.fault(path, Fault::garbage(), 1);
        assert!(column(&rig.poll().await, "/severity").iter().all(|it| *it == "info"));
        let events = rig.poll().await;
        assert_eq!(gist(&events), ["audit.baseline warning"]);
        let ending = format!("It could not read {project} until now. Privileged there: {ADA}");
        assert!(summaries(&events)[0].ends_with(&ending), "{:?}", summaries(&events));
    }
}

#[tokio::test(start_paused = true)]
async fn so_is_that_of_an_organization_whose_projects_show_nobody_privileged() {
    let mut rig = Rig::new(|org| org.grant_org(User, EVE, &["ORG_OWNER"]));
    rig.configure(|watch| watch.sources = Some(vec![Source::OrgSettings]));
    rig.fault("groups", Fault::garbage(), 1);
    assert_eq!(gist(&[rig.poll().await, rig.poll().await].concat()), ["audit.baseline warning"]);
}

#[tokio::test(start_paused = true)]
async fn what_changed_while_a_project_was_not_watched_is_told_beside_its_baseline() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.configure(|watch| watch.exclude = selector(&["prod"]));
    let events = rig.poll().await;
    assert_eq!(summaries(&events), ["No longer auditing prod: the configuration or the credential changed"]);
    rig.edit(|org| {
        org.grant("prod", User, BOB, OWNER);
        [READ, &[]].into_iter().for_each(|roles| org.grant("prod", Key, "visitor", roles));
    })
    .await;
    rig.configure(|watch| watch.exclude = selector(&[]));
    let events = rig.poll().await;
    assert_data(&events, "audit.baseline", json!({"affected_projects": [{"name": "prod"}]}));
    assert_data(&events, "member.roles_changed", json!({"principal": {"name": BOB}}));
    assert!(!column(&events, "/type").contains(&"access.transient"));
}

#[tokio::test(start_paused = true)]
async fn the_end_of_the_watching_says_what_and_why() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.replace_credential(Permit::OrgReadOnly);
    let events = rig.poll().await;
    assert_eq!(
        summaries(&events),
        ["No longer auditing legacy_invitations of dev and prod: the credential may not read it"]
    );
    assert_data(&events, "audit.narrowed", json!({"sources": ["legacy_invitations"]}));

    rig.configure(|watch| watch.projects = Some(selector(&["other"])));
    let events = rig.poll().await;
    assert_eq!(
        summaries(&events),
        ["No longer auditing organization Acme: the configuration or the credential changed"]
    );
}

#[tokio::test(start_paused = true)]
async fn the_audits_own_secret_is_warned_of_once_in_each_window() {
    for (life, days_left_and_warnings) in
        [(100, [(15, 0), (13, 1), (8, 0), (6, 1)]), (8, [(5, 0), (3, 1), (3, 0), (0, 0)])]
    {
        let mut rig = Rig::new(|org| {
            let now = org.now();
            for name in ["audit", "other"] {
                let account = org.member(Account, name);
                (account.secrets, account.expires) = (vec![now], Some(now + TimeDelta::days(life)));
            }
        });
        let account = rig.org().member(Account, "audit").clone();
        rig.configure(|watch| watch.user = account.id);
        rig.poll().await;
        for (days_left, warnings) in days_left_and_warnings {
            let due = account.expires.unwrap() - TimeDelta::days(days_left);
            wait((due - rig.now()).num_seconds().try_into().unwrap_or(0)).await;
            let events = rig.poll().await;
            assert_eq!(events.len(), warnings, "{days_left} of {life} days");
            if warnings > 0 {
                let data = json!({"principal": {"name": "audit"}, "expires_at": account.expires});
                assert_data(&events, "credential.expiring", data);
            }
        }
    }
}
