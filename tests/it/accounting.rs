//! Silence is earned: whatever happens between two reads, or to the audit itself, ends in an event.

use crate::harness::*;

fn with_admin() -> Org {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.age();
    org
}

#[test]
fn an_alarm_is_raised_again_when_another_source_fails() {
    let bed = TestBed::watching(acme(), "");
    let teams = "/orgs/a00000000000000000000000/teams".to_owned();
    bed.fail_all(vec![teams.clone()]);
    let first = [(); 3].map(|()| bed.failing_poll()).concat();
    assert_eq!(first[0]["data"]["sources"], json!(["teams"]));

    bed.fail_all(vec![teams, format!("{}/users", bed.id("prod")), format!("{}/users", bed.id("dev"))]);
    let again = [(); 3].map(|()| bed.failing_poll()).concat();
    assert_eq!(
        (types(&again), &again[0]["data"]["condition"]),
        (vec!["audit.failing"], &first[0]["data"]["condition"])
    );
    assert!(text(&again[0], "/summary").contains("project_users of dev and prod, nor teams of organization Acme"));
}

#[test]
fn a_database_user_that_is_made_again_has_a_new_password() {
    let bed = TestBed::watching(with_admin(), "");
    let events = bed.poll_after(|org| {
        [&[][..], &["atlasAdmin"]].into_iter().for_each(|roles| org.grant("prod", DatabaseUser, "root", roles))
    });
    assert_eq!(types_and_severities(&events), ["member.credential_changed critical"]);
    assert!(text(&events[0], "/summary").contains("deleted and made again"));
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn a_new_description_does_not_hide_a_new_password() {
    let bed = TestBed::watching(with_admin(), "");
    let events = bed.poll_after(|org| {
        org.update_database_user("prod", "root", |_| {});
        org.update_database_user("prod", "root", |user| user.description = Some("billing".to_owned()));
    });
    assert_eq!(types_and_severities(&events), ["member.credential_changed critical"]);
}

#[test]
fn losing_the_organization_role_hides_no_gain() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    let bed = TestBed::watching(org, "");
    bed.atlas.edit(|org| {
        org.set_team("SRE", BOB, true);
        org.permit = Permit::Projects(org.projects.keys().cloned().collect());
    });
    let events = bed.failing_poll();
    assert_eq!(types_and_severities(&events), ["member.roles_changed critical"]);
    assert_eq!(text(&events[0], "/data/principal/name"), BOB);
}

/// Creates a project, and has the next list of projects come back empty.
fn a_project_is_new_after_one_empty_list(meanwhile: fn(&TestBed)) {
    let bed = TestBed::watching(acme(), "");
    bed.atlas.edit(|org| {
        org.add_project("shadow");
        org.grant("shadow", User, BOB, OWNER);
        org.feed.clear();
    });
    meanwhile(&bed);
    bed.fail("/groups?", Answer::with(200, json!({"results": [], "totalCount": 0}).to_string()));
    assert_eq!(types(&bed.poll()), NONE);
    bed.stop_intercepting();
    assert_eq!(types_and_severities(&bed.poll()), ["project.added critical"]);
}

#[test]
fn a_project_that_one_empty_list_left_out_is_still_new() {
    a_project_is_new_after_one_empty_list(|_| {});
}

#[test]
fn a_project_that_a_new_credentials_first_list_left_out_is_still_new() {
    a_project_is_new_after_one_empty_list(|bed| {
        bed.atlas.edit(|org| org.clock += TimeDelta::minutes(1));
        bed.replace_credential(Permit::OrgOwner);
    });
}

#[test]
fn a_new_hire_is_no_leaver_to_the_fast_lane() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", format!("email\n{ADA}\n{BOB}\n"));
    bed.configure("schedule = \"1d\"\nwatch_interval = \"1s\"", "", "[roster]\nfile = \"people.csv\"");
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    bed.write("people.csv", format!("email\n{ADA}\n{BOB}\nnew@example.com\n"));
    bed.atlas.edit(|org| org.grant("prod", User, "new@example.com", OWNER));
    bed.wait_for("member.added");
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
    bed.wait_for("policy.violated");
    assert_eq!(column(&bed.rows("violations"), "/principal/name"), [EVE]);
}

#[test]
fn our_own_secret_is_warned_of_beside_a_spare() {
    let mut org = acme();
    let now = org.now();
    let ours = org.member(Account, "audit");
    (ours.id, ours.expires) = ("mdb_sa_id_0".to_owned(), Some(now + TimeDelta::days(5)));
    ours.secrets = vec![now - TimeDelta::days(300), now];
    let events = TestBed::new(org).poll();
    assert_eq!(types(&events), ["audit.baseline", "credential.expiring"]);
    let expiry: chrono::DateTime<chrono::Utc> = text(&events[1], "/data/expires_at").parse().unwrap();
    assert_eq!(expiry.timestamp(), (now + TimeDelta::days(5)).timestamp());
}

#[test]
fn a_rename_brings_no_project_under_an_exception_or_an_expected_rule() {
    let bed = TestBed::new(acme());
    let muting = |reason: &str| {
        let expected = format!("[[expected]]\nreason = \"{reason}\"\nprincipal = \"app*\"\nprojects = [\"sandbox\"]");
        let exception =
            "[[policy.exceptions]]\nrule = \"forbid_open_network\"\nproject = \"sandbox\"\nreason = \"toys\"";
        bed.configure("", "", &format!("{expected}\n[policy]\nforbid_open_network = true\n{exception}"));
    };
    muting("leases");
    bed.poll();
    bed.expect_one("project.renamed", |org| org.rename_project("prod", "sandbox"));
    let events = bed.poll_after(|org| {
        org.grant("sandbox", DatabaseUser, "app", &["read"]);
        org.set_network("sandbox", "0.0.0.0/0", true);
    });
    assert_eq!(types(&events), ["member.added", "network.added", "policy.violated"]);
    assert_eq!(column(&events, "/data/expected"), ["", "", ""]);

    muting("more leases");
    let events = bed.poll_after(|org| org.grant("sandbox", DatabaseUser, "app2", &["read"]));
    assert_eq!(column(&events, "/data/expected"), ["more leases", ""]);
    assert_eq!(text(&events[1], "/data/resolution"), "excepted");
}

#[test]
fn what_is_undone_between_two_reads_is_told() {
    let mut org = with_admin();
    org.set_custom_role("prod", "reporting", &["FIND@sales"]);
    org.age();
    let bed = TestBed::watching(org, "");
    let undone = |change: fn(&mut Org, bool)| {
        let event =
            bed.expect_one("access.transient", |org| [true, false].into_iter().for_each(|is_on| change(org, is_on)));
        assert_eq!(text(&event, "/data/actor/name"), "admin@example.com");
        assert!(text(&event, "/data/detail").starts_with("from 20") && text(&event, "/data/detail").contains(" to 20"));
        text(&event, "/data/transient").to_owned()
    };
    assert_eq!(undone(|org, is_on| org.grant("prod", User, BOB, if is_on { OWNER } else { READ })), "roles");
    assert_eq!(undone(|org, is_on| org.set_network("prod", "0.0.0.0/0", is_on)), "network");
    let widen = |org: &mut Org, is_on| {
        org.set_custom_role("prod", "reporting", &[if is_on { "atlasAdmin" } else { "FIND@sales" }])
    };
    assert_eq!(undone(widen), "custom_role");
}

#[test]
fn notes_are_pruned_once_no_feed_can_repeat_their_entries() {
    let bed = TestBed::watching(acme(), "");
    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
    let used_entries = || {
        let count = sqlx::query_scalar::<_, i64>("SELECT count(*) FROM notes WHERE key LIKE 'actor:%'");
        block_on(async { count.fetch_one(&mut bed.connect().await).await.unwrap() })
    };
    bed.poll();
    assert_eq!(used_entries(), 1);
    bed.atlas.edit(|org| org.feed.clear());
    bed.sql("UPDATE notes SET until_ms = until_ms - 15 * 86400000");
    bed.poll();
    assert_eq!(used_entries(), 0);
}

#[test]
fn a_stay_is_told_however_long_its_listing_could_not_be_read() {
    let bed = TestBed::watching(acme(), "");
    bed.fail_all(vec![format!("{}/databaseUsers", bed.id("prod"))]);
    bed.atlas
        .edit(|org| [&["atlasAdmin"][..], &[]].into_iter().for_each(|it| org.grant("prod", DatabaseUser, "root", it)));
    for _ in 0..2 {
        assert_eq!(types(&bed.failing_poll()), NONE);
        bed.atlas.edit(|org| org.clock += TimeDelta::minutes(20));
    }
    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), ["access.transient"]);
}

#[test]
fn a_roster_that_can_be_read_again_is_fixed_and_one_that_is_taken_out_is_unwatched() {
    let bed = TestBed::new(acme());
    bed.configure("", "", ROSTER);
    for (config, resolution) in [(ROSTER, "fixed"), ("", "unwatched")] {
        bed.write("people.csv", "");
        assert!(types(&bed.failing_poll()).contains(&"audit.failing"));
        bed.write("people.csv", format!("email\n{ADA}\n{BOB}"));
        bed.configure("", "", config);
        assert_eq!(text(&bed.expect_one("audit.recovered", |_| {}), "/data/resolution"), resolution);
    }
}
