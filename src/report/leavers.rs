//! The sheet that shows how long people kept their access after they had left.

use crate::query::view::{Question, View};
use std::collections::BTreeMap;

use chrono::TimeDelta;
use futures_util::TryStreamExt;

use super::policy::ended_before;
use super::{Inputs, Sheet, TimeFormat};
use crate::model::{
    Employment, EventType, Named, Principal, PrincipalKind, Resolution, Roster, Rule, Time, access, text,
};
use crate::query::assignments::Assignment;
use crate::query::leavers::{self, Leaver};
use crate::query::violations::{self, Violation};
use crate::query::{Result, log};
use crate::store::EventFilter;

/// `assignments` are those at the period's end, and `violations` all those that had begun by then.
pub async fn sheet(inputs: &Inputs<'_>, assignments: &[Assignment], violations: &[Violation]) -> Result<Sheet> {
    let mut cases = Cases::new();
    add_removed_leavers(&mut cases, inputs, assignments).await?;
    add_roster_violations(&mut cases, violations, inputs).await?;
    add_remaining_leavers(&mut cases, inputs, assignments).await?;

    let description = match inputs.config.roster {
        Some(_) => "Everyone who had access in the period and is disabled in the roster, or not in it.",
        None => "No roster is configured, so the audit cannot tell who has left.",
    };
    Ok(Sheet {
        file_stem: "leavers",
        title: "Leavers",
        description,
        columns: &[
            "Who",
            "Organization",
            "Left",
            "Known from",
            "Access ended",
            "Access outlived them by",
            "Ways in that remain",
            "Revoked in time",
        ],
        rows: cases.into_iter().map(|(key, case)| row(key, &case, inputs)).collect(),
    })
}

type Cases = BTreeMap<CaseKey, Case>;

/// The sheet has one row for each leaver in each organization, in the order of these fields.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CaseKey {
    address: String,
    organization: String,
}

impl CaseKey {
    fn new(person: &Principal, organization: &Named) -> Self {
        Self { address: person.name.to_lowercase(), organization: organization.name.clone() }
    }

    /// Returns the leaver whom a violation of the rule `roster` is about. For a credential, that is its owner.
    fn of_violation(violation: &Violation) -> Option<Self> {
        if violation.rule != Some(Rule::Roster) {
            return None;
        }
        let mut key = Self::new(violation.principal.as_ref()?, violation.organization.as_ref()?);
        if let Some(owner) = &violation.owner {
            key.address.clone_from(owner);
        }
        Some(key)
    }
}

/// What is known about one leaver's access to one organization.
#[derive(Default)]
struct Case {
    /// When the audit first reported that they had left.
    noticed_at: Option<Time>,
    /// None if they still had access at the period's end.
    end: Option<End>,
    /// The access that they still had at the period's end, in words.
    remaining_access: Vec<String>,
}

#[derive(Clone, Copy)]
enum End {
    /// Their access ended.
    Revoked(Time),
    /// The violation was closed for another reason, so the audit cannot say when their access ended.
    TrackingStopped(Time, Resolution),
}

impl End {
    fn of_violation(violation: &Violation) -> Option<Self> {
        let (time, resolution) = violation.end?;
        match resolution {
            None | Some(Resolution::Fixed) => Some(Self::Revoked(time)),
            Some(
                reason @ (Resolution::Unwatched
                | Resolution::Excepted
                | Resolution::RuleRemoved
                | Resolution::RuleChanged),
            ) => Some(Self::TrackingStopped(time, reason)),
        }
    }

    fn time(self) -> Time {
        match self {
            Self::Revoked(time) | Self::TrackingStopped(time, _) => time,
        }
    }
}

/// Adds the leavers whose access was removed during the period. Those who were removed in time broke no rule, so
/// only the event log shows them. They are the evidence that the process works.
async fn add_removed_leavers(cases: &mut Cases, inputs: &Inputs<'_>, assignments: &[Assignment]) -> Result<()> {
    let Some(roster) = inputs.roster else { return Ok(()) };
    let filter = EventFilter {
        since: Some(inputs.from),
        until: Some(inputs.view.at),
        types: Some(vec![EventType::MemberRemoved, EventType::TeamMemberRemoved, EventType::InvitationRevoked]),
        ..EventFilter::default()
    };

    for event in log::events(inputs.store, filter).try_concat().await? {
        let Some(principal) = event.data.principal() else { continue };
        let Some(organization) = event.data.organization() else { continue };
        if has_left(principal, roster) && !has_access(principal, organization, assignments) {
            // The activity feed has the time of the removal itself. The event has the time when the audit saw it.
            let removed_at = event.actor.as_ref().map_or(event.timestamp, |actor| actor.at);
            let case = cases.entry(CaseKey::new(principal, organization)).or_default();
            case.end = Some(End::Revoked(removed_at));
        }
    }
    Ok(())
}

fn has_left(principal: &Principal, roster: &Roster) -> bool {
    if principal.kind != PrincipalKind::User || access::is_system_user(&principal.name) {
        return false;
    }
    let (employment, _left_at) = roster.look_up(&principal.name);
    match employment {
        Employment::Absent | Employment::Disabled => true,
        Employment::Unknown | Employment::Active => false,
    }
}

/// Whether a person holds any of `assignments` in an organization, or owns a credential that does.
fn has_access(person: &Principal, organization: &Named, assignments: &[Assignment]) -> bool {
    let address = Some(person.name.to_lowercase());
    assignments.iter().any(|assignment| assignment.organization.id == organization.id && assignment.person() == address)
}

/// Adds the leavers for whom a violation of the rule `roster` was open during the period.
async fn add_roster_violations(cases: &mut Cases, violations: &[Violation], inputs: &Inputs<'_>) -> Result<()> {
    for violation in violations {
        let Some(key) = CaseKey::of_violation(violation) else { continue };
        if ended_before(violation, inputs.from) || was_ended_by_the_roster(violation, inputs).await? {
            continue;
        }
        let case = cases.entry(key).or_default();
        case.noticed_at.get_or_insert(violation.since);

        let Some(end) = End::of_violation(violation) else { continue };
        // A credential that they owned can outlast their own account, and then the later end counts.
        let is_about_credential = violation.owner.is_some();
        if case.end.is_none_or(|known_end| is_about_credential && end.time() >= known_end.time()) {
            case.end = Some(end);
        }
    }
    Ok(())
}

/// Whether a violation was fixed while its principal kept their access. The roster was then corrected, as for a new
/// hire who was in Atlas first, and nothing was revoked.
async fn was_ended_by_the_roster(violation: &Violation, inputs: &Inputs<'_>) -> Result<bool> {
    let (Some(End::Revoked(ended_at)), Some(principal)) = (End::of_violation(violation), &violation.principal) else {
        return Ok(false);
    };
    let (_, name) = principal.identity();
    let view =
        View::open(inputs.store, Question { at: Some(ended_at), user: Some(&name), ..Question::default() }).await?;

    let is_its_organization = |org: &Named| violation.organization.as_ref().is_some_and(|own| own.id == org.id);
    if view.org_members().iter().any(|(org, ..)| is_its_organization(org)) {
        return Ok(true);
    }
    for (org, project) in view.projects() {
        // Database users of one name in two projects are two users.
        let is_its_project = violation.project.as_ref().is_none_or(|own| own.id == project.scope.id);
        if is_its_organization(&org.scope) && is_its_project && !view.grants(org, project).await?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Adds the leavers who still had access at the period's end.
async fn add_remaining_leavers(cases: &mut Cases, inputs: &Inputs<'_>, assignments: &[Assignment]) -> Result<()> {
    let Inputs { store, config, view, roster, .. } = *inputs;
    let Some(roster) = roster else { return Ok(()) };

    // The roster is today's, so it also shows those who left after the period. Where it gives no date, a violation
    // that began after the period identifies them.
    let all_violations = violations::until(store, None).await?;
    let later_violations = all_violations.iter().filter(|violation| violation.since > view.at);
    let noticed_later: Vec<CaseKey> = later_violations.filter_map(CaseKey::of_violation).collect();

    for leaver in leavers::among(store, assignments, config, roster, view.at).await? {
        let key = CaseKey::new(&leaver.principal, &leaver.organization);
        let left_by_period_end = match leaver.left_at {
            Some(left_at) => left_at <= view.at,
            None => !noticed_later.contains(&key),
        };
        if left_by_period_end || cases.contains_key(&key) {
            let case = cases.entry(key).or_default();
            case.end = None;
            case.remaining_access = describe_access(&leaver);
        }
    }
    Ok(())
}

/// Describes a leaver's own access, followed by that of the credentials that they own.
fn describe_access(leaver: &Leaver) -> Vec<String> {
    let mut descriptions: Vec<String> = leaver.paths.iter().map(Assignment::phrase).collect();
    for owned in &leaver.owns {
        descriptions.push(format!("{}: {}", owned.principal.label(), owned.phrase()));
    }
    descriptions
}

/// When a person left, and how that is known.
#[derive(Clone, Copy)]
enum Departure {
    /// The roster gives the date.
    Dated(Time),
    /// The roster gives no date. They had left by this time, at which the audit noticed it.
    Noticed(Time),
    Undated,
    /// Their row in the roster says neither that they are active nor that they have left.
    NotUnderstood,
}

impl Departure {
    fn find(address: &str, case: &Case, roster: Option<&Roster>) -> Self {
        if let Some(roster) = roster {
            if roster.why_unknown(address).is_some() {
                return Self::NotUnderstood;
            }
            if let (_, Some(left_at)) = roster.look_up(address) {
                return Self::Dated(left_at);
            }
        }
        case.noticed_at.map_or(Self::Undated, Self::Noticed)
    }

    fn time(self) -> Option<Time> {
        match self {
            Self::Dated(time) | Self::Noticed(time) => Some(time),
            Self::Undated | Self::NotUnderstood => None,
        }
    }

    fn is_dated(self) -> bool {
        matches!(self, Self::Dated(_))
    }

    /// Returns the text of the column "Known from".
    fn source(self) -> &'static str {
        match self {
            Self::Dated(_) => "the roster's date",
            Self::Noticed(_) => "when the audit noticed",
            Self::Undated => "the roster gives no date",
            Self::NotUnderstood => "their row was not understood",
        }
    }
}

/// The time from a person's departure to the end of their access.
struct Delay {
    departure: Departure,
    end: Option<End>,
    period_end: Time,
}

impl Delay {
    /// Returns how long the access is known to have lasted after the departure. That is negative if it ended before.
    fn known_length(&self) -> Option<TimeDelta> {
        let had_access_until = self.end.map_or(self.period_end, End::time);
        Some(had_access_until - self.departure.time()?)
    }

    /// Returns the text of the column "Access outlived them by".
    fn describe(&self) -> String {
        let Some(length) = self.known_length() else { return "unknown".to_owned() };
        let is_exact = self.departure.is_dated() && matches!(self.end, Some(End::Revoked(_)));
        if length <= TimeDelta::zero() {
            "not at all".to_owned()
        } else if is_exact {
            text::span(length)
        } else {
            format!("at least {}", text::span(length))
        }
    }

    /// Returns the text of the column "Revoked in time".
    fn compare_with(&self, limit: TimeDelta) -> &'static str {
        let Some(length) = self.known_length() else { return "unknown" };
        if length > limit {
            return "no";
        }
        match self.end {
            None => "not yet due",
            Some(End::Revoked(_)) if self.departure.is_dated() => "yes",
            Some(End::Revoked(_)) => "yes, from when the audit noticed",
            Some(End::TrackingStopped(..)) => "unknown",
        }
    }
}

fn row(key: CaseKey, case: &Case, inputs: &Inputs) -> Vec<String> {
    let departure = Departure::find(&key.address, case, inputs.roster);
    let delay = Delay { departure, end: case.end, period_end: inputs.view.at };
    let revoke_within = inputs.config.roster.as_ref().and_then(|settings| settings.revoke_within);
    vec![
        key.address,
        key.organization,
        inputs.times.format_optional(departure.time()),
        departure.source().to_owned(),
        describe_end(case.end, inputs.times),
        delay.describe(),
        case.remaining_access.join("; "),
        revoke_within.map_or("", |limit| delay.compare_with(limit)).to_owned(),
    ]
}

fn describe_end(end: Option<End>, times: TimeFormat) -> String {
    match end {
        Some(End::Revoked(time)) => times.format(time),
        Some(End::TrackingStopped(time, reason)) => format!("not followed after {} ({reason})", times.format(time)),
        None => "not by the period's end".to_owned(),
    }
}
