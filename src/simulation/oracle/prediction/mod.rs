//! Predicts every event between two checkpoints that have no fault between them, and allows no more and no fewer.
//!
//! An `Interval` holds the two states and the feed entries between them. `projects`, `members`, `feed_only`,
//! `networks_and_roles` and `settings` each add their events to a `Prediction`, and `policy` adds the violations.

mod actions;
mod actors;
mod feed_only;
mod members;
mod networks_and_roles;
mod outline;
mod policy;
mod projects;
mod settings;
mod transitions;

use std::collections::BTreeSet;

use outline::EventOutline;

use super::feed::{self, MAX_ENTRY_AGE};
use super::projects::ProjectBounds;
use super::{CheckResult, Event, Oracle, ProjectIds, Time, require};
use crate::fake_atlas::{Kind, Org};
use crate::simulation::config::Watching;
use crate::simulation::world::{FeedEntry, World};

static NO_PROJECTS: ProjectIds = ProjectIds::new();

#[derive(Default)]
struct Prediction {
    required: Vec<EventOutline>,
    /// Events that may or may not be raised, because the feed is ambiguous. `docs/events.md` names each such case.
    allowed: Vec<EventOutline>,
}

/// What one poll read.
#[derive(Clone, Copy)]
struct Poll<'a> {
    org: &'a Org,
    at: Time,
    watched: &'a ProjectIds,
}

/// An `invitation.expiring` or an `invitation.expired`. Each is raised only once for an invitation.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ExpiryNotice {
    event_type: String,
    scope: String,
    principal_key: String,
    expires_at: Time,
}

impl ExpiryNotice {
    fn from_event(event: &Event) -> Option<Self> {
        if !event.is("invitation.expiring") && !event.is("invitation.expired") {
            return None;
        }
        Some(Self {
            event_type: event.event_type().to_owned(),
            scope: event.scope().to_owned(),
            principal_key: event.principal_key(),
            expires_at: event.text("/data/invitation/expires_at").parse().ok()?,
        })
    }
}

/// Two polls, and what happened between them.
struct Interval<'a> {
    config: &'a Watching,
    before: Poll<'a>,
    after: Poll<'a>,
    /// The feed entries between the polls that the credentials can read.
    entries: Vec<&'a FeedEntry>,
    /// The notices that were raised up to the first of the two polls.
    earlier_notices: BTreeSet<ExpiryNotice>,
}

impl Interval<'_> {
    /// Predicts every event except those about violations.
    fn predict(&self) -> Prediction {
        let mut prediction = Prediction::default();
        self.predict_projects(&mut prediction);
        self.predict_members(&mut prediction);
        self.predict_networks_and_custom_roles(&mut prediction);
        self.predict_settings(&mut prediction);
        prediction
    }

    /// Whether a project was created between the polls.
    fn is_new(&self, project: &str) -> bool {
        !self.before.org.projects.contains_key(project)
    }

    /// Whether the second poll is the first to read a project or, for `None`, the organization.
    fn is_first_read(&self, project: Option<&str>) -> bool {
        match project {
            Some(id) => !self.before.watched.contains(id),
            None => self.before.watched.is_empty(),
        }
    }

    /// Whether the audit reports what the feed shows of a project or, for `None`, the organization. At a first read, it
    /// does so only for a project that is new.
    fn follows_feed_of(&self, project: Option<&str>) -> bool {
        !self.is_first_read(project) || project.is_some_and(|id| self.is_new(id))
    }
}

impl Oracle {
    /// Compares the events since the last checkpoint with the prediction, if one is possible. Returns the number of
    /// events that were predicted.
    pub(super) fn check_prediction(&self, world: &World, watched: &ProjectBounds) -> Result<usize, String> {
        let Some(interval) = self.predictable_interval(world, watched, world.now()) else {
            return Ok(0);
        };
        let Some(policy_events) = self.predict_policy_events(world, &watched.surely) else {
            return Ok(0);
        };

        let Prediction { required: mut missing, mut allowed } = interval.predict();
        missing.extend(policy_events);
        let predicted_count = missing.len();

        let mut unexpected = Vec::new();
        for event in self.events_since_checkpoint().iter().filter(|event| is_predictable(event)) {
            let outline = EventOutline::from_event(event);
            if !remove_first(&mut missing, &outline) && !remove_first(&mut allowed, &outline) {
                unexpected.push(outline);
            }
        }

        let is_exact = missing.is_empty() && unexpected.is_empty();
        require!(is_exact, "not reported: {missing:?}\nnot predicted: {unexpected:?}");
        Ok(predicted_count)
    }

    /// Checks that the fast lane has reported the one change since the last checkpoint, if it is a kind that the
    /// manual promises to report fast.
    pub fn check_fast_lane(&self, world: &World) -> CheckResult {
        if !self.config().can_read_organization() {
            return Ok(());
        }

        // The prediction uses the time of the checkpoint, which leaves out events that time alone causes.
        let checkpoint_time = self.last_checkpoint.as_ref().unwrap().at;
        let watched = self.watched_projects(&world.org);
        let Some(interval) = self.predictable_interval(world, &watched, checkpoint_time) else {
            return Ok(());
        };

        let mut reported = self.events_since_checkpoint().iter().map(EventOutline::from_event).collect();
        for outline in interval.predict().required.iter().filter(|outline| is_reported_fast(outline, world)) {
            require!(remove_first(&mut reported, outline), "the fast lane has not reported {outline:?}");
        }
        Ok(())
    }

    /// Returns the interval since the last checkpoint, or `None` if more than one set of events would be correct.
    fn predictable_interval<'a>(
        &'a self,
        world: &'a World,
        watched: &'a ProjectBounds,
        now: Time,
    ) -> Option<Interval<'a>> {
        let config = self.config();
        if !self.is_fault_free() || !is_known_and_not_empty(watched) || !config.unreadable_projects().is_empty() {
            return None;
        }

        let snapshots = self.snapshots_since_checkpoint(world);
        let after = Poll { org: &world.org, at: now, watched: &watched.surely };
        let (before, changes) = match &self.last_checkpoint {
            Some(checkpoint) if !is_known_and_not_empty(&checkpoint.watched) => return None,
            Some(checkpoint) => {
                let before = Poll { org: &snapshots[0].org, at: checkpoint.at, watched: &checkpoint.watched.surely };
                (before, &snapshots[1..])
            }
            // The first poll reports no changes, so it is compared with the same state with nothing watched.
            None => (Poll { watched: &NO_PROJECTS, ..after }, &[][..]),
        };

        let resumes_a_project = after.watched.difference(before.watched).any(|id| self.ever_watched.contains(id));
        let has_old_entries =
            changes.iter().any(|change| !change.entries.is_empty() && now - change.at >= MAX_ENTRY_AGE);
        if resumes_a_project || has_old_entries {
            return None;
        }

        Some(Interval {
            config,
            before,
            after,
            entries: feed::entries(changes).filter(|entry| config.can_read_feed_of(entry)).collect(),
            earlier_notices: self.events_until_checkpoint().iter().filter_map(ExpiryNotice::from_event).collect(),
        })
    }
}

fn is_known_and_not_empty(watched: &ProjectBounds) -> bool {
    watched.is_exact() && !watched.surely.is_empty()
}

/// Alarms have their own checks. Events from the flattened list name no path, and are left to `per_event` and to
/// `checkpoint::gains`.
fn is_predictable(event: &Event) -> bool {
    !event.is("audit.failing") && !event.is("audit.recovered") && !event.is_from_flattened_list()
}

/// Whether the fast lane must raise an event, rather than leave it to the next poll.
fn is_reported_fast(outline: &EventOutline, world: &World) -> bool {
    if matches!(outline.event_type.as_str(), "access.transient" | "audit.baseline" | "invitation.expiring") {
        return false;
    }

    // A legacy invitation can end without an entry in any feed. One to the organization is reported only after the
    // projects have been read.
    let mut people = world.snapshots.iter().flat_map(|snapshot| snapshot.org.all(Kind::User));
    let had_legacy_invitation = people.any(|(name, person)| person.legacy && outline.subject.ends_with(name));
    let may_wait = outline.event_type == "invitation.revoked" || outline.scope.is_empty();
    !(had_legacy_invitation && may_wait)
}

/// Removes one copy of an outline from a list. Returns whether there was one.
fn remove_first(outlines: &mut Vec<EventOutline>, outline: &EventOutline) -> bool {
    let Some(index) = outlines.iter().position(|other| other == outline) else {
        return false;
    };
    outlines.remove(index);
    true
}
