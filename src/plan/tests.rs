//! Tests of what is asked of Atlas, and how often.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::TimeDelta;

use super::access_lists::DueLists;
use super::fast_lane::FastLanePlan;
use super::requests::{FeedRange, ListingRequest, Planner};
use super::targets::Target;
use crate::model::{
    AccessListRead, AccessListState, Activity, Cause, Coverage, Effect, Failure, Feed, ListingId, ListingKind,
    ListingState, Listings, Memberships, Named, Read, ReadOutcome, ScopeId, Selector, Span, Tick, Time, Watch,
};
use crate::settings::{Purpose, Settings};

fn ago(seconds: i64) -> Time {
    Time::from_timestamp(1_800_000_000 - seconds, 0).unwrap()
}

/// Returns the id of a project, or of the organization for 0.
fn id(number: u8) -> ScopeId {
    ScopeId(hex::encode([number; 12]))
}

fn failed(cause: Cause) -> Coverage {
    Coverage::Failed { cause, reason: String::new() }
}

/// An organization with the projects 1 to 5, all read five minutes ago.
struct Fixture {
    settings: Settings,
    org: ScopeId,
    listings: Listings,
}

impl Fixture {
    fn new() -> Self {
        let watch = Watch { name: "acme".into(), watch_budget: 10, ..Watch::default() };
        let mut listings = Listings::default();
        for number in 0..=5 {
            let is_org = number == 0;
            for kind in ListingKind::at_level(is_org).into_iter().chain([ListingKind::own(is_org)]) {
                let state = listings.edit(&id(number), kind);
                state.coverage = Coverage::Read;
                state.was_read = true;
                state.last_read = Some(ago(300));
                state.credential = watch.name.clone();
                state.extra.credential_fingerprint = Some(watch.fingerprint());
                state.names = vec![format!("p{number}")];
            }
        }

        let settings =
            Settings { watches: vec![watch], watch_interval: Duration::from_secs(15), ..Settings::default() };
        Self { settings, org: id(0), listings }
    }

    fn planner(&self) -> Planner<'_> {
        Planner { settings: &self.settings, org: &self.org, listings: &self.listings, now: ago(0), retries_gaps: false }
    }

    fn state(&mut self, number: u8, kind: ListingKind) -> &mut ListingState {
        self.listings.edit(&id(number), kind)
    }

    fn is_polled(&self, number: u8, kind: ListingKind) -> bool {
        let scope = Named { id: id(number), name: String::new() };
        let target = Target { scope, is_org: number == 0, readers: vec![0], ..Target::default() };
        let request = self.planner().request(&target, Span::default(), &BTreeMap::new());
        request.listings.iter().any(|listing| listing.kind == kind)
    }

    fn may_reread(&self, number: u8, kind: ListingKind) -> bool {
        self.planner().reread(&id(number), kind).is_some()
    }

    /// Returns the listings that a turn of the fast lane would read again.
    fn outdated(&self, plan: &mut FastLanePlan) -> Vec<ListingId> {
        let mut ids = Vec::new();
        for request in plan.requests(&self.planner(), &mut BTreeMap::new()) {
            for listing in &request.listings {
                ids.push((request.target.scope.id.clone(), listing.kind));
            }
        }
        ids
    }
}

#[test]
fn a_feed_is_read_from_15_minutes_before_its_cursor_and_at_most_7_days_back() {
    let overlap = 15 * 60;
    let week = 7 * 86_400;
    for (cursor, since) in [(300, 300), (30 * 86_400, week), (-60, 0), (-overlap, week)] {
        assert_eq!(FeedRange::from_cursor(ago(cursor), ago(0)).since, ago(since + overlap), "{cursor}");
    }
}

/// Whether a poll asks for a listing that was denied just under an hour ago, once `change` has been made.
fn is_gap_retried_after(change: impl FnOnce(&mut Fixture)) -> bool {
    let mut fixture = Fixture::new();
    let state = fixture.state(1, ListingKind::LegacyInvitations);
    state.coverage = Coverage::Gap { reason: String::new() };
    state.last_asked = Some(ago(3599));

    change(&mut fixture);
    fixture.is_polled(1, ListingKind::LegacyInvitations)
}

#[test]
fn a_gap_is_tried_again_hourly_and_whenever_the_credential_may_have_changed() {
    assert!(!is_gap_retried_after(|_| {}));
    assert!(is_gap_retried_after(|fixture| {
        fixture.state(1, ListingKind::LegacyInvitations).last_asked = Some(ago(3600));
    }));
    assert!(is_gap_retried_after(|fixture| fixture.settings.watches[0].user = "another".into()));
    assert!(is_gap_retried_after(|fixture| fixture.state(0, ListingKind::OrgUsers).coverage = failed(Cause::Denied)));
    assert!(!is_gap_retried_after(|fixture| {
        fixture.state(0, ListingKind::OrgUsers).coverage = failed(Cause::Unavailable);
    }));
}

#[test]
fn the_settings_are_read_twice_a_minute_by_polls_and_four_times_in_all() {
    for (request_ages, is_polled, may_reread) in [
        (&[10][..], true, true),
        (&[10, 59], false, true),
        (&[10, 60], true, true),
        (&[10, 20, 30], false, true),
        (&[10, 20, 30, 40], false, false),
    ] {
        let mut fixture = Fixture::new();
        fixture.state(0, ListingKind::OrgSettings).age.asked = request_ages.iter().copied().map(ago).collect();
        assert_eq!(fixture.is_polled(0, ListingKind::OrgSettings), is_polled, "{request_ages:?}");
        assert_eq!(fixture.may_reread(0, ListingKind::OrgSettings), may_reread, "{request_ages:?}");
    }
}

#[test]
fn only_a_poll_asks_for_what_was_denied_or_never_read() {
    for (coverage, was_read, may_reread) in [
        (Coverage::Read, true, true),
        (failed(Cause::Unavailable), true, true),
        (failed(Cause::Unavailable), false, false),
        (failed(Cause::Denied), true, false),
    ] {
        let mut fixture = Fixture::new();
        let state = fixture.state(1, ListingKind::DatabaseUsers);
        state.coverage = coverage.clone();
        state.was_read = was_read;
        assert_eq!(fixture.may_reread(1, ListingKind::DatabaseUsers), may_reread, "{coverage:?}");
    }
}

/// Returns the state of the access lists of the credentials "00" to "99". Each was read as many seconds ago as its name
/// says, and was empty. That of "07" is outdated.
fn hundred_access_lists() -> ListingState {
    let mut state = ListingState::default();
    for age in 0..100 {
        let shown = if age == 7 { AccessListState::Outdated } else { AccessListState::Empty };
        let read = AccessListRead { at: ago(age), last_used: None, shown, began: Tick(0) };
        state.extra.access_lists.insert(format!("{age:02}"), read);
    }
    state
}

/// Returns the names that `due` chooses among the credentials "00" to "99".
fn chosen(due: &DueLists) -> Vec<String> {
    let names: Vec<String> = (0..100).map(|number| format!("{number:02}")).collect();
    let credentials = names.iter().map(|name| (name.as_str(), ())).collect();
    due.choose(credentials).into_iter().map(|(name, ())| name.to_owned()).collect()
}

#[test]
fn access_lists_are_read_oldest_first_at_eight_a_minute_and_outdated_ones_at_once() {
    let mut state = hundred_access_lists();
    for (seconds_since_last_poll, expected_count) in [(10, 5), (120, 16), (3600, 40)] {
        state.last_read = Some(ago(seconds_since_last_poll));
        let names = chosen(&DueLists::in_a_poll(Some(&state), Purpose::Watching, ago(0)));
        assert_eq!(names.len(), expected_count);
        assert_eq!(names[..3], ["07", "99", "98"]);
    }
    assert_eq!(chosen(&DueLists::outdated(Some(&state))), ["07"]);
    assert_eq!(chosen(&DueLists::in_a_poll(None, Purpose::Watching, ago(0))).len(), 40);
    assert_eq!(chosen(&DueLists::in_a_poll(Some(&state), Purpose::Scan, ago(0))).len(), 100);
}

#[test]
fn an_empty_access_list_is_a_change_only_if_the_last_read_was_not_empty() {
    let due = DueLists::outdated(Some(&hundred_access_lists()));
    assert!(due.would_empty_be_a_change("07"));
    assert!(!due.would_empty_be_a_change("08"));
    assert!(!due.would_empty_be_a_change("new"));
    assert!(due.has_been_read());
    assert!(!DueLists::outdated(None).has_been_read());
}

#[test]
fn a_waiting_request_learns_of_newer_reads_and_keeps_its_outdated_access_lists() {
    let mut state = hundred_access_lists();
    let mut due = DueLists::outdated(Some(&state));
    for read in state.extra.access_lists.values_mut() {
        read.shown = AccessListState::Addresses;
    }

    due.catch_up(Some(&state));
    assert!(due.would_empty_be_a_change("08"));
    assert_eq!(chosen(&due), ["07"]);
}

fn scopes_of(feeds: Vec<(ScopeId, ListingRequest)>) -> Vec<ScopeId> {
    feeds.into_iter().map(|(scope, _)| scope).collect()
}

#[test]
fn feeds_take_turns_within_the_budget_and_fast_projects_come_on_top() {
    let mut fixture = Fixture::new();
    fixture.settings.watches[0].fast_projects = Selector(vec!["p5".into()]);
    let mut plan = FastLanePlan::default();

    // A budget of ten a minute allows two and a half feeds in each turn of 15 seconds.
    for in_rotation in [vec![id(1), id(2)], vec![id(3), id(4), id(1)], vec![id(2), id(1)]] {
        let feeds = plan.next_feeds(&fixture.planner());
        assert_eq!(scopes_of(feeds.at_every_turn), [id(0), id(5)]);
        assert_eq!(scopes_of(feeds.in_rotation), in_rotation);
    }
}

/// Begins a turn, and returns the time from which it reads the organization's feed.
fn org_feed_start(plan: &mut FastLanePlan, fixture: &Fixture) -> Time {
    let feeds = plan.next_feeds(&fixture.planner());
    let (_, request) = &feeds.at_every_turn[0];
    request.range.since
}

#[test]
fn the_fast_lane_reads_a_feed_from_two_minutes_before_the_last_read_and_at_most_ten_back() {
    let mut fixture = Fixture::new();
    let mut plan = FastLanePlan::default();
    assert_eq!(org_feed_start(&mut plan, &fixture), ago(300 + 120));

    fixture.state(0, ListingKind::OrgActivity).last_read = Some(ago(3600));
    assert_eq!(org_feed_start(&mut plan, &fixture), ago(600 + 120));

    let span = Span { began: ago(15), ..Span::default() };
    let read = Read::new(ListingKind::OrgActivity, vec![0], span, ReadOutcome::Feed(Feed::default()));
    plan.note_feed(&id(0), &read, &fixture.listings, Tick(1));
    assert_eq!(org_feed_start(&mut plan, &fixture), ago(15 + 120));
}

/// Builds the memberships of API keys from pairs of a project's number and its fingerprint.
fn key_memberships(fingerprints: &[(u8, u64)]) -> Memberships {
    let fingerprints = fingerprints.iter().map(|&(project, fingerprint)| ([project; 12], fingerprint)).collect();
    Memberships { kind: ListingKind::OrgApiKeys, fingerprints }
}

#[test]
fn a_project_whose_share_of_the_keys_differs_is_read_until_a_later_read_is_recorded() {
    // Project 8 is not watched, and project 9 may be new.
    for (fingerprints, outdated_projects, wants_discovery) in [
        (&[(1, 1), (2, 1), (8, 1)][..], &[][..], false),
        (&[(1, 2), (2, 1), (8, 2)], &[1], false),
        (&[(1, 1), (8, 1)], &[2], true),
        (&[(1, 1), (2, 1), (8, 1), (9, 1)], &[], true),
    ] {
        let mut fixture = Fixture::new();
        let mut plan = FastLanePlan::default();
        plan.start_from(key_memberships(&[(1, 1), (2, 1), (8, 1)]));
        plan.note_memberships(key_memberships(fingerprints), &fixture.listings, Tick(5));

        let expected: Vec<ListingId> =
            outdated_projects.iter().map(|&project| (id(project), ListingKind::ProjectApiKeys)).collect();
        assert_eq!(fixture.outdated(&mut plan), expected, "{fingerprints:?}");
        assert_eq!(plan.wants_discovery, wants_discovery, "{fingerprints:?}");

        for &project in outdated_projects {
            fixture.state(project, ListingKind::ProjectApiKeys).age.read = Tick(6);
        }
        assert_eq!(fixture.outdated(&mut plan), []);
    }
}

/// Returns the time from which a follow-up reads the feed of project 1, if it wants the entries since `wanted`.
fn follow_up_start(fixture: &Fixture, wanted: Time) -> Time {
    fixture.planner().recent_entries(&id(1), wanted).unwrap().range.since
}

#[test]
fn a_follow_up_reads_the_feed_from_its_cursor_if_that_is_earlier() {
    let mut fixture = Fixture::new();
    assert_eq!(follow_up_start(&fixture, ago(10)), ago(300));
    assert_eq!(follow_up_start(&fixture, ago(400)), ago(400));

    fixture.state(1, ListingKind::ProjectActivity).last_read = Some(ago(0) - TimeDelta::days(30));
    assert_eq!(follow_up_start(&fixture, ago(10)), ago(0) - TimeDelta::days(7));
}

#[test]
fn the_flattened_lists_stand_in_only_for_users_that_are_denied() {
    let fixture = Fixture::new();
    let target = Target { scope: fixture.listings.named(&id(1)), readers: vec![0], ..Target::default() };
    for (cause, expected) in [(Cause::Denied, true), (Cause::Unavailable, false)] {
        let outcome = ReadOutcome::Failed(Failure::new(cause, String::new()));
        let read = Read::new(ListingKind::OrgUsers, vec![0], Span::default(), outcome);
        let org_reads = BTreeMap::from([(ListingKind::OrgUsers, read)]);

        let request = fixture.planner().request(&target, Span::default(), &org_reads);
        let reads_flattened_list = request.listings.iter().any(|listing| listing.kind == ListingKind::IndirectUsers);
        assert_eq!(reads_flattened_list, expected, "{cause:?}");
    }
}

/// Returns a fresh read of the feed of project 1, whose only entry says that a database user was added at `at`.
fn feed_with_an_entry(at: Time) -> Read {
    let entry = Activity {
        id: "1".into(),
        feed: id(1),
        at,
        name: "",
        kind: ListingKind::DatabaseUsers,
        effect: Effect::Granted,
        scope: id(1),
        subject: None,
        team: None,
        address: None,
        actor: None,
    };
    let feed = ReadOutcome::Feed(Feed { entries: vec![entry], ..Feed::default() });
    Read::new(ListingKind::ProjectActivity, vec![0], Span { began: ago(0), ..Span::default() }, feed)
}

#[test]
fn an_entry_outdates_its_listing_unless_that_was_read_two_minutes_after_it() {
    for (age, is_outdated) in [(10, true), (300 + 119, true), (300 + 120, false)] {
        let fixture = Fixture::new();
        let mut plan = FastLanePlan::default();
        plan.note_feed(&id(1), &feed_with_an_entry(ago(age)), &fixture.listings, Tick(1));

        let expected = if is_outdated { vec![(id(1), ListingKind::DatabaseUsers)] } else { Vec::new() };
        assert_eq!(fixture.outdated(&mut plan), expected, "{age}");
    }
}

#[test]
fn an_entry_is_acted_on_only_once_for_as_long_as_the_fast_lane_can_read_it() {
    let mut fixture = Fixture::new();
    fixture.state(1, ListingKind::DatabaseUsers).last_read = Some(ago(3600));
    let mut plan = FastLanePlan::default();
    let read = feed_with_an_entry(ago(600 + 120));

    plan.note_feed(&id(1), &read, &fixture.listings, Tick(1));
    assert_eq!(fixture.outdated(&mut plan).len(), 1);

    fixture.state(1, ListingKind::DatabaseUsers).age.read = Tick(2);
    plan.note_feed(&id(1), &read, &fixture.listings, Tick(3));
    assert_eq!(fixture.outdated(&mut plan).len(), 0);
}
