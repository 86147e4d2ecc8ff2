//! What is asked of Atlas, and how often.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::TimeDelta;

use super::access_lists::DueLists;
use super::fast_lane::FastLanePlan;
use super::requests::{FeedRange, ListingRequest, Planner, Request};
use super::targets::Target;
use crate::model::{
    AccessListRead, Activity, Cause, Coverage, Effect, Failure, Feed, ListShown, ListingKind, ListingState, Listings,
    Memberships, Named, Read, ReadOutcome, ScopeId, Selector, Span, Tick, Time, Watch,
};
use crate::settings::{Purpose, Settings};

fn ago(seconds: i64) -> Time {
    Time::from_timestamp(1_800_000_000 - seconds, 0).unwrap()
}

fn id(number: u8) -> ScopeId {
    ScopeId(hex::encode([number; 12]))
}

/// An organization with the projects 1 to 5, all read five minutes ago.
struct Scene {
    settings: Settings,
    org: ScopeId,
    listings: Listings,
}

impl Scene {
    fn new() -> Self {
        let watch = Watch { name: "acme".into(), watch_budget: 10, ..Watch::default() };
        let (org, mut listings) = (id(0), Listings::default());
        for number in 0..=5 {
            for kind in ListingKind::at_level(number == 0).into_iter().chain([ListingKind::own(number == 0)]) {
                let state = listings.edit(&id(number), kind);
                (state.coverage, state.was_read, state.last_read) = (Coverage::Read, true, Some(ago(300)));
                (state.credential, state.extra.reader) = (watch.name.clone(), Some(watch.fingerprint()));
                state.names = vec![format!("p{number}")];
            }
        }
        let settings =
            Settings { watches: vec![watch], watch_interval: Duration::from_secs(15), ..Settings::default() };
        Self { settings, org, listings }
    }

    fn planner(&self) -> Planner<'_> {
        Planner { settings: &self.settings, org: &self.org, listings: &self.listings, now: ago(0), retries_gaps: false }
    }

    fn is_polled(&self, scope: &ScopeId, kind: ListingKind) -> bool {
        let (scope, is_org) = (Named { id: scope.clone(), name: String::new() }, *scope == self.org);
        let target = Target { scope, is_org, readers: vec![0], ..Target::default() };
        self.planner().request(&target, Span::default(), &BTreeMap::new()).listings.iter().any(|it| it.kind == kind)
    }

    /// The listings that a turn of the fast lane would read again.
    fn outdated(&self, plan: &mut FastLanePlan) -> Vec<(ScopeId, ListingKind)> {
        let requests = plan.requests(&self.planner(), &mut BTreeMap::new());
        let kinds = |request: &Request| {
            Vec::from_iter(request.listings.iter().map(|it| (request.target.scope.id.clone(), it.kind)))
        };
        requests.iter().flat_map(kinds).collect()
    }
}

#[test]
fn a_feed_is_read_from_15_minutes_before_its_cursor_and_at_most_7_days_back() {
    let (overlap, week) = (15 * 60, 7 * 86_400);
    for (cursor, since) in [(300, 300), (30 * 86_400, week), (-60, 0), (-overlap, week)] {
        assert_eq!(FeedRange::from_cursor(ago(cursor), ago(0)).since, ago(since + overlap), "{cursor}");
    }
}

#[test]
fn a_gap_is_tried_again_hourly_and_whenever_the_credential_may_have_changed() {
    let is_tried_after = |change: fn(&mut Scene)| {
        let mut scene = Scene::new();
        let state = scene.listings.edit(&id(1), ListingKind::LegacyInvitations);
        (state.coverage, state.last_asked) = (Coverage::Gap { reason: String::new() }, Some(ago(3599)));
        change(&mut scene);
        scene.is_polled(&id(1), ListingKind::LegacyInvitations)
    };
    fn fail(scene: &mut Scene, cause: Cause) {
        scene.listings.edit(&id(0), ListingKind::OrgUsers).coverage = Coverage::Failed { cause, reason: String::new() };
    }
    assert!(!is_tried_after(|_| {}));
    assert!(is_tried_after(|it| it.listings.edit(&id(1), ListingKind::LegacyInvitations).last_asked = Some(ago(3600))));
    assert!(is_tried_after(|it| it.settings.watches[0].user = "another".into()));
    assert!(is_tried_after(|it| fail(it, Cause::Denied)));
    assert!(!is_tried_after(|it| fail(it, Cause::Unavailable)));
}

#[test]
fn the_settings_are_read_twice_a_minute_by_polls_and_four_times_in_all() {
    for (asked, by_a_poll, again) in [
        (&[10][..], true, true),
        (&[10, 59], false, true),
        (&[10, 60], true, true),
        (&[10, 20, 30], false, true),
        (&[10, 20, 30, 40], false, false),
    ] {
        let mut scene = Scene::new();
        scene.listings.edit(&id(0), ListingKind::OrgSettings).age.asked = asked.iter().copied().map(ago).collect();
        let is_read_again = scene.planner().reread(&id(0), ListingKind::OrgSettings).is_some();
        assert_eq!((scene.is_polled(&id(0), ListingKind::OrgSettings), is_read_again), (by_a_poll, again), "{asked:?}");
    }
}

#[test]
fn only_a_poll_asks_for_what_was_denied_or_never_read() {
    let failed = |cause| Coverage::Failed { cause, reason: String::new() };
    for (coverage, was_read, expected) in [
        (Coverage::Read, true, true),
        (failed(Cause::Unavailable), true, true),
        (failed(Cause::Unavailable), false, false),
        (failed(Cause::Denied), true, false),
    ] {
        let mut scene = Scene::new();
        let state = scene.listings.edit(&id(1), ListingKind::DatabaseUsers);
        (state.coverage, state.was_read) = (coverage.clone(), was_read);
        assert_eq!(scene.planner().reread(&id(1), ListingKind::DatabaseUsers).is_some(), expected, "{coverage:?}");
    }
}

#[test]
fn access_lists_are_read_oldest_first_at_eight_a_minute_and_outdated_ones_at_once() {
    let names = Vec::from_iter((0..100).map(|number| format!("{number:02}")));
    let mut state = ListingState::default();
    for (age, name) in (0..).zip(&names) {
        let shown = if age == 7 { ListShown::Outdated } else { ListShown::Empty };
        state
            .extra
            .access_lists
            .insert(name.clone(), AccessListRead { at: ago(age), last_used: None, shown, began: Tick(0) });
    }
    let chosen =
        |due: DueLists| Vec::from_iter(due.choose(names.iter().map(|it| (&**it, ())).collect()).iter().map(|it| it.0));
    for (seconds_since_the_last_poll, expected) in [(10, 5), (120, 16), (3600, 40)] {
        state.last_read = Some(ago(seconds_since_the_last_poll));
        let chosen = chosen(DueLists::in_a_poll(Some(&state), Purpose::Watching, ago(0)));
        assert_eq!((chosen.len(), &chosen[..3]), (expected, &["07", "99", "98"][..]));
    }
    assert_eq!(chosen(DueLists::outdated(Some(&state))), ["07"]);
    assert_eq!(chosen(DueLists::in_a_poll(None, Purpose::Watching, ago(0))).len(), 40);
    assert_eq!(chosen(DueLists::in_a_poll(Some(&state), Purpose::Scan, ago(0))).len(), 100);

    let due = DueLists::outdated(Some(&state));
    assert_eq!(["07", "08", "new"].map(|name| due.is_empty_news(name)), [true, false, false]);
    assert!(due.has_been_read() && !DueLists::outdated(None).has_been_read());

    let mut due = DueLists::outdated(Some(&state));
    state.extra.access_lists.values_mut().for_each(|read| read.shown = ListShown::Addresses);
    due.catch_up(Some(&state));
    assert!(due.is_empty_news("08"));
    assert_eq!(chosen(due), ["07"]);
}

#[test]
fn feeds_take_turns_within_the_budget_and_fast_projects_come_on_top() {
    let (mut scene, mut plan) = (Scene::new(), FastLanePlan::default());
    scene.settings.watches[0].fast_projects = Selector(vec!["p5".into()]);
    let ids = |feeds: Vec<(ScopeId, ListingRequest)>| Vec::from_iter(feeds.into_iter().map(|(scope, _)| scope));
    // Ten a minute are two and a half a turn.
    for expected in [&[1, 2][..], &[3, 4, 1], &[2, 1]] {
        let feeds = plan.next_feeds(&scene.planner());
        assert_eq!(ids(feeds.at_every_turn), [id(0), id(5)]);
        assert_eq!(ids(feeds.in_rotation), Vec::from_iter(expected.iter().copied().map(id)));
    }
}

#[test]
fn the_fast_lane_reads_a_feed_from_two_minutes_before_the_last_read_and_at_most_ten_back() {
    let (mut scene, mut plan) = (Scene::new(), FastLanePlan::default());
    let since =
        |plan: &mut FastLanePlan, scene: &Scene| plan.next_feeds(&scene.planner()).at_every_turn[0].1.range.since;
    assert_eq!(since(&mut plan, &scene), ago(300 + 120));
    scene.listings.edit(&id(0), ListingKind::OrgActivity).last_read = Some(ago(3600));
    assert_eq!(since(&mut plan, &scene), ago(600 + 120));

    let span = Span { began: ago(15), ..Span::default() };
    let read = Read::new(ListingKind::OrgActivity, vec![0], span, ReadOutcome::Feed(Feed::default()));
    plan.note_feed(&id(0), &read, &scene.listings, Tick(1));
    assert_eq!(since(&mut plan, &scene), ago(15 + 120));
}

#[test]
fn a_project_whose_share_of_the_keys_differs_is_read_until_a_later_read_is_recorded() {
    let keys = |shares: &[(u8, u64)]| Memberships {
        kind: ListingKind::OrgApiKeys,
        fingerprints: shares.iter().map(|(project, share)| ([*project; 12], *share)).collect(),
    };
    // Project 8 is not watched, and project 9 may be new.
    for (now, outdated, wants_discovery) in [
        (&[(1, 1), (2, 1), (8, 1)][..], &[][..], false),
        (&[(1, 2), (2, 1), (8, 2)], &[1], false),
        (&[(1, 1), (8, 1)], &[2], true),
        (&[(1, 1), (2, 1), (8, 1), (9, 1)], &[], true),
    ] {
        let (mut scene, mut plan) = (Scene::new(), FastLanePlan::default());
        plan.start_from(keys(&[(1, 1), (2, 1), (8, 1)]));
        plan.note_memberships(keys(now), &scene.listings, Tick(5));
        let expected = Vec::from_iter(outdated.iter().map(|project| (id(*project), ListingKind::ProjectApiKeys)));
        assert_eq!((scene.outdated(&mut plan), plan.wants_discovery), (expected.clone(), wants_discovery), "{now:?}");

        expected.iter().for_each(|(scope, kind)| scene.listings.edit(scope, *kind).age.read = Tick(6));
        assert_eq!(scene.outdated(&mut plan), []);
    }
}

#[test]
fn a_follow_up_reads_the_feed_from_its_cursor_if_that_is_earlier() {
    let mut scene = Scene::new();
    let since = |scene: &Scene, wanted| scene.planner().recent_entries(&id(1), ago(wanted)).unwrap().range.since;
    assert_eq!([since(&scene, 10), since(&scene, 400)], [ago(300), ago(400)]);
    scene.listings.edit(&id(1), ListingKind::ProjectActivity).last_read = Some(ago(0) - TimeDelta::days(30));
    assert_eq!(since(&scene, 10), ago(0) - TimeDelta::days(7));
}

#[test]
fn the_flattened_lists_stand_in_only_for_users_that_are_denied() {
    let scene = Scene::new();
    let target = Target { scope: scene.listings.named(&id(1)), readers: vec![0], ..Target::default() };
    for (cause, expected) in [(Cause::Denied, true), (Cause::Unavailable, false)] {
        let failed = ReadOutcome::Failed(Failure::new(cause, String::new()));
        let fresh =
            [(ListingKind::OrgUsers, Read::new(ListingKind::OrgUsers, vec![0], Span::default(), failed))].into();
        let request = scene.planner().request(&target, Span::default(), &fresh);
        assert_eq!(request.listings.iter().any(|it| it.kind == ListingKind::IndirectUsers), expected, "{cause:?}");
    }
}

/// A read, made just now, of the first project's feed with one new database user.
fn feed_with_an_entry(at: Time) -> Read {
    let (name, subject, team, address, actor) = Default::default();
    let (kind, effect) = (ListingKind::DatabaseUsers, Effect::Granted);
    let entry =
        Activity { id: "1".into(), feed: id(1), at, name, kind, effect, scope: id(1), subject, team, address, actor };
    let feed = ReadOutcome::Feed(Feed { entries: vec![entry], ..Feed::default() });
    Read::new(ListingKind::ProjectActivity, vec![0], Span { began: ago(0), ..Span::default() }, feed)
}

#[test]
fn an_entry_outdates_its_listing_unless_that_was_read_two_minutes_after_it() {
    for (age, is_outdated) in [(10, true), (300 + 119, true), (300 + 120, false)] {
        let (scene, mut plan) = (Scene::new(), FastLanePlan::default());
        plan.note_feed(&id(1), &feed_with_an_entry(ago(age)), &scene.listings, Tick(1));
        assert_eq!(
            scene.outdated(&mut plan),
            Vec::from_iter(is_outdated.then_some((id(1), ListingKind::DatabaseUsers))),
            "{age}"
        );
    }
}

#[test]
fn an_entry_is_news_once_for_as_long_as_the_fast_lane_can_meet_it() {
    let (mut scene, mut plan, read) = (Scene::new(), FastLanePlan::default(), feed_with_an_entry(ago(600 + 120)));
    scene.listings.edit(&id(1), ListingKind::DatabaseUsers).last_read = Some(ago(3600));
    for (tick, outdated) in [(1, 1), (3, 0)] {
        plan.note_feed(&id(1), &read, &scene.listings, Tick(tick));
        assert_eq!(scene.outdated(&mut plan).len(), outdated);
        scene.listings.edit(&id(1), ListingKind::DatabaseUsers).age.read = Tick(tick + 1);
    }
}
