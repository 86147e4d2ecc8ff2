//! What `check` makes of Atlas's answers.

use super::rig::*;
use crate::audit::check;
use crate::model::{ListingKind, Source};
use crate::sources::activity::type_names;

/// Each row whose check begins with a word, as "result subject: detail".
async fn rows(rig: &Rig, word: &str) -> Vec<String> {
    let rows = check(&rig.client(&rig.permits[0]), &rig.settings.watches[0], 4).await;
    let rows = rows.into_iter().filter(|row| row.check.split(", ").any(|check| check == word));
    rows.map(|row| format!("{} {}: {}", row.result, row.subject, row.detail.split([':', '.']).next().unwrap()))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_denied_source_is_a_gap_unless_it_is_required() {
    for (sources, fault, expected) in [
        (None, Fault::status(401), "gap dev: Atlas answered 401 AN_ERROR"),
        (Some(vec![Source::Clusters]), Fault::status(401), "failed dev: Atlas answered 401 AN_ERROR"),
        (None, Fault::garbage(), "failed dev: Atlas's reply is unreadable"),
    ] {
        let mut rig = Rig::new(|_| {});
        rig.configure(|watch| watch.sources = sources);
        rig.fault("groups/dev/clusters", fault, ALWAYS);
        let rows = rows(&rig, "clusters").await;
        assert!(rows.len() == 2 && rows[0] == "ok prod: readable" && rows[1].starts_with(expected), "{rows:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn it_tries_the_access_list_of_one_key() {
    let rig = Rig::new(|org| ["one", "two"].into_iter().for_each(|name| org.grant("prod", Key, name, READ)));
    rig.fault("orgs/acme/apiKeys/*/accessList", Fault::garbage(), ALWAYS);
    let rows = rows(&rig, "credential_access_lists").await;
    assert_eq!(rows, ["ok Acme: readable", "failed Acme: Atlas's reply is unreadable"]);
    assert_eq!(rig.requests("orgs/*/accessList"), 1);
}

#[tokio::test(start_paused = true)]
async fn it_holds_the_types_of_feed_entry_against_atlass() {
    let all = &type_names(ListingKind::OrgActivity) | &type_names(ListingKind::ProjectActivity);
    for (left_out, expected) in [
        (all.clone(), "ok acme: not compared, since Atlas gave no list of its types".to_owned()),
        ([].into(), format!("ok acme: Atlas knows all {} that are asked for", all.len())),
        (
            ["JOINED_ORG"].into(),
            "warning acme: Atlas does not list JOINED_ORG; look for a newer atlas-audit".to_owned(),
        ),
    ] {
        let (rig, known) = (Rig::new(|_| {}), &all - &left_out);
        let page = known.iter().map(|name| json!({"eventType": name})).collect();
        rig.fault("eventTypes", Fault::page(page, known.len()), 1);
        assert_eq!(rows(&rig, "feed types").await, [expected]);
    }
}

#[tokio::test(start_paused = true)]
async fn it_compares_effective_access_where_it_can_work_that_out() {
    for (path, fault, expected) in [
        ("", Fault::empty(), &["ok dev and prod: matches Atlas's own list"][..]),
        ("groups/prod/teams", Fault::empty(), &["ok dev: matches Atlas's own list", "warning prod: differs"]),
        ("groups/prod/teams", Fault::garbage(), &["ok dev: matches Atlas's own list"]),
        ("orgs/acme/users", Fault::status(401), &[]),
    ] {
        let rig = Rig::new(|org| (org.grant("prod", Team, "sre", READ), org.set_team("sre", EVE, true)).0);
        rig.fault(path, fault, ALWAYS);
        assert_eq!(rows(&rig, "effective access").await, expected, "{path}");
        assert_eq!(rows(&rig, "inherited project_users").await.len(), usize::from(expected.is_empty()));
    }
}

#[tokio::test(start_paused = true)]
async fn it_warns_of_a_pattern_that_fits_no_project() {
    let mut rig = Rig::new(|_| {});
    rig.configure(|watch| watch.projects = Some(selector(&["prod", "stage*"])));
    assert_eq!(rows(&rig, "projects").await, ["warning stage*: matches no project that the credential sees"]);
    assert_eq!(rows(&rig, "credential").await, ["ok acme: signs in, and watches 1 project"]);
}
