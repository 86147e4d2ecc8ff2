//! One subject's feed is written as `what:who`, oldest first, and `what*:who` for an entry that is already used.
//! `=what` is of the same second as the entry before it.

use chrono::TimeDelta;

use super::matching::match_entries;
use super::subject::{Matched, Meaning, Observed, Presence, Subject, sole_actor};
use crate::judge::change::Action::{self, *};
use crate::model::{Activity, Actor, Effect, ListingKind, ScopeId, Time, Transient};

/// The subject of every entry.
const EVE: &str = "eve";
const AT_ONCE: i64 = 60;
const MINUTES_LATER: i64 = 300;

fn second(second: i64) -> Time {
    Time::from_timestamp(1_800_000_000 + second, 0).unwrap()
}

fn feed(text: &str) -> Vec<Activity> {
    let entry = |(index, word): (i64, &str)| {
        let (what, who) = word.split_once(':').unwrap_or((word, "ada"));
        let effect = match what.trim_matches(['=', '*']) {
            "invited" => Effect::Invited,
            "added" => Effect::Granted,
            "edited" => Effect::Changed,
            "updated" => Effect::Updated,
            "removed" | "departed" => Effect::Removed,
            "joined" => Effect::JoinedTeam,
            "left" => Effect::LeftTeam,
            other => panic!("{other}"),
        };
        let at = second(index - i64::from(what.starts_with('=')));
        Activity {
            id: format!("{index}{what}"),
            feed: ScopeId::default(),
            at,
            name: "",
            kind: if what.ends_with("departed") { ListingKind::OrgUsers } else { ListingKind::ProjectUsers },
            effect,
            scope: ScopeId::default(),
            subject: Some(EVE.into()),
            team: None,
            address: None,
            actor: Some(Actor { name: who.into(), address: None, at, description: None, delegate: None }),
        }
    };
    (1..).zip(text.split_whitespace()).map(entry).collect()
}

fn subject<'a>(changes: &[Action], feed: &'a [Activity]) -> Subject<'a> {
    let observed = |(index, action): (usize, &Action)| {
        let thing = if matches!(action, JoinTeam | LeaveTeam) { format!("team {index}") } else { EVE.into() };
        Observed { subject: EVE.into(), thing, action: *action, from: second(0), to: second(AT_ONCE) }
    };
    let (departures, own): (Vec<_>, Vec<_>) = feed.iter().partition(|entry| entry.kind == ListingKind::OrgUsers);
    let (used, entries) = own.into_iter().partition(|entry| entry.id.ends_with('*'));
    Subject {
        presence: Presence::Live,
        is_database_user: false,
        is_passwordless: false,
        is_in_a_project: true,
        awaited: Vec::new(),
        changes: changes.iter().enumerate().map(observed).collect(),
        entries,
        used,
        departures,
        listed_at: Some(second(AT_ONCE)),
    }
}

fn meanings(Matched { leftovers, .. }: Matched) -> Vec<Meaning> {
    leftovers.iter().map(|leftover| leftover.meaning).filter(|meaning| *meaning != Meaning::Nothing).collect()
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
        let actor = sole_actor(&matched.changes[0].causes).map(|actor| actor.name.as_str());
        assert_eq!(actor, expected, "{changes:?} beside {text:?}");
    }
}

#[test]
fn entries_that_explain_no_change_are_told_if_they_gave_something() {
    use Meaning::{Invitation, NewCredential, NotUnderstood, Undecided};
    use Presence::{Absent, AbsentOrHidden, Live, Unnamed};
    let [stay, roles, team, network, custom_role] =
        [Transient::Membership, Transient::Roles, Transient::Team, Transient::Network, Transient::CustomRole]
            .map(Meaning::Transient);
    let [networks, custom_roles] = [Transient::Network, Transient::CustomRole].map(|it| Presence::Things(Some(it)));
    for (presence, changes, text, listed, expected) in [
        (Absent, &[][..], "added removed", AT_ONCE, &[stay][..]),
        (Absent, &[], "added departed", AT_ONCE, &[stay]),
        (Absent, &[], "added removed added removed", AT_ONCE, &[stay, stay]),
        (Absent, &[], "added", AT_ONCE, &[Undecided]),
        (Absent, &[], "added", MINUTES_LATER, &[stay]),
        (Absent, &[], "removed", MINUTES_LATER, &[]),
        (Absent, &[], "edited edited updated", AT_ONCE, &[]),
        (AbsentOrHidden, &[], "invited", AT_ONCE, &[Invitation]),
        (AbsentOrHidden, &[], "added", MINUTES_LATER, &[stay]),
        (AbsentOrHidden, &[], "invited removed", AT_ONCE, &[stay]),
        (Live, &[], "removed added", MINUTES_LATER, &[]),
        (Live, &[Add], "added removed added", AT_ONCE, &[stay]),
        (Live, &[Add], "invited added", AT_ONCE, &[]),
        (Absent, &[], "added =departed", AT_ONCE, &[stay]),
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
        let subject = Subject { presence, listed_at: Some(second(listed)), ..subject(changes, &feed) };
        assert_eq!(meanings(match_entries(&subject)), expected, "{presence:?}, {changes:?} beside {text:?}");
    }
}

#[test]
fn a_database_user_that_was_deleted_and_is_there_has_been_made_again() {
    for (changes, text, listed, expected) in [
        (&[][..], "removed added", AT_ONCE, &[Meaning::MadeAgain][..]),
        (&[], "removed", AT_ONCE, &[Meaning::Undecided]),
        (&[], "removed", MINUTES_LATER, &[Meaning::MadeAgain]),
        (&[Add], "added removed", MINUTES_LATER, &[]),
    ] {
        let feed = feed(text);
        let subject = Subject { is_database_user: true, listed_at: Some(second(listed)), ..subject(changes, &feed) };
        assert_eq!(meanings(match_entries(&subject)), expected, "{changes:?} beside {text:?}");
    }
}

#[test]
fn an_unlisted_invitation_to_the_organization_first_waits_for_its_project() {
    let feed = feed("invited");
    for (listed, expected) in [(AT_ONCE, Meaning::Undecided), (MINUTES_LATER, Meaning::Invitation)] {
        let (presence, listed_at) = (Presence::AbsentOrHidden, Some(second(listed)));
        let subject = Subject { presence, listed_at, is_in_a_project: false, ..subject(&[], &feed) };
        assert_eq!(meanings(match_entries(&subject)), [expected]);
    }
}

#[test]
fn nothing_is_decided_by_a_listing_that_is_older_than_the_entries() {
    let feed = feed("added removed");
    let subject = Subject { presence: Presence::Absent, listed_at: None, ..subject(&[], &feed) };
    assert_eq!(meanings(match_entries(&subject)), [Meaning::Undecided]);
}

#[test]
fn an_entry_goes_to_the_earlier_change_that_waited_for_it_and_to_none_outside_its_period() {
    let feed = feed("edited");
    let mut subject = subject(&[Edit], &feed);
    subject.awaited = subject.changes.clone();
    let matched = match_entries(&subject);
    assert!(matched.awaited[0].is_some() && matched.changes[0].own.is_none());

    subject.awaited[0].to = feed[0].at - TimeDelta::seconds(1);
    let matched = match_entries(&subject);
    assert!(matched.awaited[0].is_none() && matched.changes[0].own.is_some());
}

#[test]
fn a_stay_is_the_work_of_whoever_let_them_in_and_a_password_of_whoever_alone_can_have_set_it() {
    for (presence, changes, text, expected) in [
        (Presence::Absent, &[][..], "invited:ada added:bob removed:cy", &[Some("bob")][..]),
        (Presence::Absent, &[], "invited:ada removed:cy", &[Some("ada")]),
        (Presence::Live, &[], "updated:ada updated:bob", &[Some("ada"), Some("bob")]),
        (Presence::Live, &[Edit], "updated:ada updated:bob", &[None]),
        (Presence::Live, &[Edit], "updated:ada updated:ada", &[Some("ada")]),
        (Presence::Live, &[JoinTeam], "joined:bob updated:ada", &[Some("ada")]),
    ] {
        let feed = feed(text);
        let Matched { leftovers, .. } = match_entries(&Subject { presence, ..subject(changes, &feed) });
        let told = leftovers.iter().filter(|leftover| leftover.meaning != Meaning::Nothing);
        let actors = Vec::from_iter(told.map(|it| sole_actor(&it.causes).map(|actor| actor.name.as_str())));
        assert_eq!(actors, expected, "{changes:?} beside {text:?}");
    }
}

#[test]
fn an_entry_that_names_a_team_fits_only_a_change_of_that_team() {
    for (action, text, team, fits) in
        [(JoinTeam, "joined", "team 0", true), (JoinTeam, "joined", "team 1", false), (Add, "added", "team 1", true)]
    {
        let entry = Activity { team: Some(crate::model::TeamId::new(team)), ..feed(text).remove(0) };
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
        assert_eq!(match_entries(&subject(&[action], &feed)).changes[0].own.unwrap().at, second(expected), "{text}");
    }
}
