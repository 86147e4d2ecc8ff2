//! Tests of the matching for one subject.
//!
//! A feed is written as words of the form `effect:actor`, oldest first and one second apart. The actor is Ada unless it
//! is given. `effect*` is an entry that is already used, and `=effect` is logged in the same second as the entry before
//! it. The effect `departed` is a removal from the organization.

use chrono::TimeDelta;

use super::matching::match_entries;
use super::subject::{
    Interpretation, ObservedChange, SubjectFacts, SubjectMatches, SubjectState, UnmatchedEntries, sole_actor,
};
use crate::judge::change::Action::{self, *};
use crate::model::{Activity, Actor, Effect, ListingKind, ScopeId, TeamId, Time, Transient};

/// The subject of every entry.
const EVE: &str = "eve";
/// The seconds at which the listing is read: too soon for an entry to stop waiting for its counterpart, or late enough.
const AT_ONCE: i64 = 60;
const MINUTES_LATER: i64 = 300;

fn second(second: i64) -> Time {
    Time::from_timestamp(1_800_000_000 + second, 0).unwrap()
}

fn feed(text: &str) -> Vec<Activity> {
    (1..).zip(text.split_whitespace()).map(|(position, word)| entry(position, word)).collect()
}

fn entry(position: i64, word: &str) -> Activity {
    let (marked_effect, actor) = word.split_once(':').unwrap_or((word, "ada"));
    let effect = match marked_effect.trim_matches(['=', '*']) {
        "invited" => Effect::Invited,
        "added" => Effect::Granted,
        "edited" => Effect::Changed,
        "updated" => Effect::Updated,
        "removed" | "departed" => Effect::Removed,
        "joined" => Effect::JoinedTeam,
        "left" => Effect::LeftTeam,
        other => panic!("{other}"),
    };
    let at = if marked_effect.starts_with('=') { second(position - 1) } else { second(position) };
    Activity {
        id: format!("{position}{marked_effect}"),
        feed: ScopeId::default(),
        at,
        name: "",
        kind: if marked_effect.ends_with("departed") { ListingKind::OrgUsers } else { ListingKind::ProjectUsers },
        effect,
        scope: ScopeId::default(),
        subject: Some(EVE.into()),
        team: None,
        address: None,
        actor: Some(Actor { name: actor.into(), address: None, at, description: None, delegate: None }),
    }
}

/// A change to Eve. Each change to her teams is about a different team.
fn change(index: usize, action: Action) -> ObservedChange {
    let item_id = if matches!(action, JoinTeam | LeaveTeam) { format!("team {index}") } else { EVE.into() };
    ObservedChange { subject: EVE.into(), item_id, action, from: second(0), to: second(AT_ONCE) }
}

/// Eve as a member of a project, with these changes and this feed.
fn subject<'a>(changes: &[Action], feed: &'a [Activity]) -> SubjectFacts<'a> {
    let (departures, in_project): (Vec<_>, Vec<_>) = feed.iter().partition(|entry| entry.kind == ListingKind::OrgUsers);
    let (used, entries) = in_project.into_iter().partition(|entry| entry.id.ends_with('*'));
    SubjectFacts {
        state: SubjectState::Live,
        is_database_user: false,
        is_passwordless: false,
        is_in_a_project: true,
        awaited: Vec::new(),
        changes: changes.iter().enumerate().map(|(index, action)| change(index, *action)).collect(),
        entries,
        used,
        departures,
        listed_at: Some(second(AT_ONCE)),
    }
}

/// The groups of unmatched entries, without those that mean nothing.
fn meaningful(matches: SubjectMatches) -> Vec<UnmatchedEntries> {
    matches.unmatched.into_iter().filter(|unmatched| unmatched.interpretation != Interpretation::Nothing).collect()
}

fn interpretations(matches: SubjectMatches) -> Vec<Interpretation> {
    meaningful(matches).iter().map(|unmatched| unmatched.interpretation).collect()
}

fn actor_name<'a>(causes: &[&'a Activity]) -> Option<&'a str> {
    sole_actor(causes).map(|actor| actor.name.as_str())
}

#[test]
fn the_actor_is_named_only_if_nobody_else_can_have_done_it() {
    for (changes, text, expected) in [
        (&[Add][..], "", None),
        (&[Add], "added:ada", Some("ada")),
        (&[Add], "invited:ada added:ada", Some("ada")),
        (&[Add], "invited:ada added:bob", None),
        (&[Add], "added:ada edited:bob", None),
        (&[Add], "added:ada joined:bob", Some("ada")),
        (&[Add], "added:ada removed:bob", None),
        (&[Add], "added:ada departed:bob", None),
        (&[Add], "departed:bob added:ada", Some("ada")),
        (&[Add], "removed:bob added:ada", Some("ada")),
        (&[Add], "added:ada =departed:bob", Some("ada")),
        (&[Add], "added:ada removed:bob edited:ada", None),
        (&[Edit, Accept], "edited:ada =added:bob", Some("ada")),
        (&[Remove], "removed:ada =departed:bob", Some("ada")),
        (&[LeaveTeam, LeaveTeam], "left:ada", None),
        (&[Edit], "edited:ada", Some("ada")),
        (&[Edit], "edited:ada edited:bob", None),
        (&[Edit], "removed:ada added:bob", Some("bob")),
        (&[Edit, Accept], "edited:ada added:eve", Some("ada")),
        (&[Edit, Accept], "edited:ada added:bob", None),
        (&[Edit, Accept], "added:bob edited:ada", Some("ada")),
        (&[Edit, Invite], "invited:bob", None),
        (&[Edit, Invite], "added:ada removed:ada invited:bob", None),
        (&[Accept, Edit], "added:eve edited:ada", Some(EVE)),
        (&[Remove], "removed:ada", Some("ada")),
        (&[Remove], "departed:ada", Some("ada")),
        (&[Remove], "removed:ada departed:bob", Some("ada")),
        (&[Remove], "departed:bob removed:ada", None),
        (&[Remove], "edited:bob removed:ada", Some("ada")),
        (&[LeaveTeam], "departed:bob", Some("bob")),
        (&[LeaveTeam], "left:ada departed:bob", Some("ada")),
        (&[LeaveTeam], "left:ada joined:ada departed:bob", Some("ada")),
        (&[LeaveTeam], "joined:ada left:ada departed:bob", None),
        (&[LeaveTeam], "joined:bob left:ada left:ada", Some("ada")),
        (&[JoinTeam, JoinTeam], "joined:ada", None),
        (&[JoinTeam, JoinTeam], "joined:ada joined:ada", Some("ada")),
        (&[JoinTeam], "joined*:bob joined:ada", Some("ada")),
        (&[JoinTeam], "joined:ada joined*:bob", None),
        (&[JoinTeam], "joined:ada left*:bob", Some("ada")),
    ] {
        let feed = feed(text);
        let matched = match_entries(&subject(changes, &feed));
        let actor = actor_name(&matched.changes[0].causes);
        assert_eq!(actor, expected, "{changes:?} beside {text:?}");
    }
}

#[test]
fn entries_that_explain_no_change_are_reported_if_they_gave_something() {
    use Interpretation::{Invitation, NewCredential, NotUnderstood, Undecided};
    use SubjectState::{Absent, AbsentOrHidden, Live, Unnamed};
    let membership = Interpretation::Transient(Transient::Membership);
    let roles = Interpretation::Transient(Transient::Roles);
    let team = Interpretation::Transient(Transient::Team);
    let network = Interpretation::Transient(Transient::Network);
    let custom_role = Interpretation::Transient(Transient::CustomRole);
    let networks = SubjectState::NotAPrincipal(Some(Transient::Network));
    let custom_roles = SubjectState::NotAPrincipal(Some(Transient::CustomRole));

    for (state, changes, text, listed, expected) in [
        (Absent, &[][..], "added removed", AT_ONCE, &[membership][..]),
        (Absent, &[], "added departed", AT_ONCE, &[membership]),
        (Absent, &[], "added removed added removed", AT_ONCE, &[membership, membership]),
        (Absent, &[], "added", AT_ONCE, &[Undecided]),
        (Absent, &[], "added", MINUTES_LATER, &[membership]),
        (Absent, &[], "removed", MINUTES_LATER, &[]),
        (Absent, &[], "edited edited updated", AT_ONCE, &[]),
        (AbsentOrHidden, &[], "invited", AT_ONCE, &[Invitation]),
        (AbsentOrHidden, &[], "added", MINUTES_LATER, &[membership]),
        (AbsentOrHidden, &[], "invited removed", AT_ONCE, &[membership]),
        (Live, &[], "removed added", MINUTES_LATER, &[]),
        (Live, &[Add], "added removed added", AT_ONCE, &[membership]),
        (Live, &[Add], "invited added", AT_ONCE, &[]),
        (Absent, &[], "added =departed", AT_ONCE, &[membership]),
        (Live, &[], "added =departed", AT_ONCE, &[]),
        (Live, &[], "edited", AT_ONCE, &[]),
        (Live, &[], "edited edited", AT_ONCE, &[roles]),
        (Live, &[Edit], "edited edited edited", AT_ONCE, &[]),
        (Live, &[JoinTeam], "joined edited edited", AT_ONCE, &[roles]),
        (Live, &[], "removed added edited edited", AT_ONCE, &[]),
        (Live, &[], "joined left", AT_ONCE, &[team]),
        (Live, &[], "left joined", AT_ONCE, &[]),
        (Live, &[], "joined", AT_ONCE, &[Undecided]),
        (Live, &[], "joined", MINUTES_LATER, &[]),
        (Live, &[], "joined joined left left", AT_ONCE, &[team]),
        (Live, &[JoinTeam], "joined joined left", AT_ONCE, &[team]),
        (Live, &[JoinTeam], "left joined joined", AT_ONCE, &[]),
        (Absent, &[], "joined departed", AT_ONCE, &[team]),
        (Live, &[], "updated updated", AT_ONCE, &[NewCredential, NewCredential]),
        (Live, &[Edit], "updated", AT_ONCE, &[]),
        (Live, &[Edit], "updated updated", AT_ONCE, &[NewCredential]),
        (Live, &[Add], "added updated", AT_ONCE, &[]),
        (networks, &[], "added removed", AT_ONCE, &[network]),
        (networks, &[], "removed added", AT_ONCE, &[]),
        (custom_roles, &[], "edited edited", AT_ONCE, &[custom_role]),
        (custom_roles, &[], "added removed", AT_ONCE, &[]),
        (Unnamed, &[], "added removed left", AT_ONCE, &[NotUnderstood]),
    ] {
        let feed = feed(text);
        let subject = SubjectFacts { state, listed_at: Some(second(listed)), ..subject(changes, &feed) };
        assert_eq!(interpretations(match_entries(&subject)), expected, "{state:?}, {changes:?} beside {text:?}");
    }
}

#[test]
fn a_database_user_that_was_deleted_and_is_there_has_been_recreated() {
    for (changes, text, listed, expected) in [
        (&[][..], "removed added", AT_ONCE, &[Interpretation::Recreated][..]),
        (&[], "removed", AT_ONCE, &[Interpretation::Undecided]),
        (&[], "removed", MINUTES_LATER, &[Interpretation::Recreated]),
        (&[Add], "added removed", MINUTES_LATER, &[]),
    ] {
        let feed = feed(text);
        let subject =
            SubjectFacts { is_database_user: true, listed_at: Some(second(listed)), ..subject(changes, &feed) };
        assert_eq!(interpretations(match_entries(&subject)), expected, "{changes:?} beside {text:?}");
    }
}

#[test]
fn an_unlisted_invitation_to_the_organization_first_waits_for_its_project() {
    let feed = feed("invited");
    for (listed, expected) in [(AT_ONCE, Interpretation::Undecided), (MINUTES_LATER, Interpretation::Invitation)] {
        let subject = SubjectFacts {
            state: SubjectState::AbsentOrHidden,
            listed_at: Some(second(listed)),
            is_in_a_project: false,
            ..subject(&[], &feed)
        };
        assert_eq!(interpretations(match_entries(&subject)), [expected]);
    }
}

#[test]
fn nothing_is_decided_by_a_listing_that_is_older_than_the_entries() {
    let feed = feed("added removed");
    let subject = SubjectFacts { state: SubjectState::Absent, listed_at: None, ..subject(&[], &feed) };
    assert_eq!(interpretations(match_entries(&subject)), [Interpretation::Undecided]);
}

#[test]
fn an_entry_goes_to_the_earlier_change_that_waited_for_it_and_to_none_outside_its_period() {
    let feed = feed("edited");
    let mut subject = subject(&[Edit], &feed);
    subject.awaited = subject.changes.clone();
    let matched = match_entries(&subject);
    assert!(matched.awaited[0].is_some());
    assert!(matched.changes[0].claimed.is_none());

    subject.awaited[0].to = feed[0].at - TimeDelta::seconds(1);
    let matched = match_entries(&subject);
    assert!(matched.awaited[0].is_none());
    assert!(matched.changes[0].claimed.is_some());
}

#[test]
fn a_transient_membership_names_who_let_them_in_and_a_password_names_who_alone_can_have_set_it() {
    for (state, changes, text, expected) in [
        (SubjectState::Absent, &[][..], "invited:ada added:bob removed:cy", &[Some("bob")][..]),
        (SubjectState::Absent, &[], "invited:ada removed:cy", &[Some("ada")]),
        (SubjectState::Live, &[], "updated:ada updated:bob", &[Some("ada"), Some("bob")]),
        (SubjectState::Live, &[Edit], "updated:ada updated:bob", &[None]),
        (SubjectState::Live, &[Edit], "updated:ada updated:ada", &[Some("ada")]),
        (SubjectState::Live, &[JoinTeam], "joined:bob updated:ada", &[Some("ada")]),
    ] {
        let feed = feed(text);
        let matched = match_entries(&SubjectFacts { state, ..subject(changes, &feed) });
        let actors: Vec<_> = meaningful(matched).iter().map(|unmatched| actor_name(&unmatched.causes)).collect();
        assert_eq!(actors, expected, "{changes:?} beside {text:?}");
    }
}

#[test]
fn an_entry_that_names_a_team_fits_only_a_change_of_that_team() {
    for (action, text, team, fits) in
        [(JoinTeam, "joined", "team 0", true), (JoinTeam, "joined", "team 1", false), (Add, "added", "team 1", true)]
    {
        let entry = Activity { team: Some(TeamId::new(team)), ..feed(text).remove(0) };
        assert_eq!(subject(&[action], &[]).changes[0].fits(&entry), fits, "{action:?} {team}");
    }
}

#[test]
fn of_several_entries_an_arrival_takes_the_last_and_anything_else_the_first() {
    for (action, text, expected) in [
        (Add, "added added", 2),
        (JoinTeam, "joined joined", 2),
        (Edit, "edited edited", 1),
        (LeaveTeam, "left left", 1),
    ] {
        let feed = feed(text);
        assert_eq!(
            match_entries(&subject(&[action], &feed)).changes[0].claimed.unwrap().at,
            second(expected),
            "{text}"
        );
    }
}
