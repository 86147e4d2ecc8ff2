//! Which rules are broken, and which violations that opens and ends.

mod rules;

use std::collections::{BTreeMap, BTreeSet};

use super::{Context, Wanted, address, conditions};
use crate::model::{
    Alert, Condition, Data, Event, EventType, Holdings, Kind, ListingId, Named, PrincipalKind, Resolution, Roster,
    Rule, ScopeId, Severity, text,
};

pub fn condition_prefix(org: &ScopeId) -> String {
    format!("policy:{org}:")
}

/// One place in which a rule is broken.
struct Sighting {
    /// None for the organization itself.
    project: Option<Named>,
    /// The listings that must agree before it is believed.
    basis: Vec<ListingId>,
}

/// A rule that the stored listings show to be broken for one subject.
struct Breach {
    event: Event,
    sightings: Vec<Sighting>,
}

/// Goes through one organization a project at a time, so that the whole of it is never in memory.
pub struct Examination<'a> {
    context: Context<'a>,
    org: &'a Holdings,
    /// None while it can't be believed.
    roster: Option<&'a Roster>,
    /// By condition.
    breaches: BTreeMap<String, Breach>,
    /// The conditions that would hold but for an exception.
    excused: BTreeSet<String>,
}

impl<'a> Examination<'a> {
    pub fn new(context: Context<'a>, org: &'a Holdings, roster: Option<&'a Roster>) -> Self {
        Self { context, org, roster, breaches: BTreeMap::new(), excused: BTreeSet::new() }
    }

    /// The starts and ends that fresh reads bear out. Anything else waits.
    pub fn finish(mut self, open: &[Condition]) -> (Vec<Alert>, Wanted) {
        self.organization();
        let Context { settings, listings, began, .. } = self.context;
        let (mut alerts, mut wanted) = (Vec::new(), Wanted::default());
        let by_key: BTreeMap<&str, &Condition> = open.iter().map(|condition| (condition.key(), condition)).collect();
        for (key, Breach { event, sightings }) in &self.breaches {
            let told = by_key.get(key.as_str()).map(|condition| &condition.event);
            let is_told = |it: &Sighting| {
                told.is_some_and(|told| {
                    it.project.as_ref().is_none_or(|own| told.projects().any(|named| named.id == own.id))
                })
            };
            let is_worse = told.is_some_and(|told| event.severity > told.severity);
            let sure: Vec<&Sighting> = sightings
                .iter()
                .filter(|it| is_told(it) && !is_worse || wanted.agree(listings, &it.basis, began))
                .collect();
            let mut event = event.clone();
            if event.data.project.is_none() && event.data.affected_projects.is_none() {
                let mut projects: Vec<Named> = sure.iter().filter_map(|sighting| sighting.project.clone()).collect();
                projects.dedup();
                event.data.affected_projects = Some(projects);
            }
            // A violation that version 0.1 opened has no `paths`, by which Alertmanager's labels stay as they were.
            event.data.paths.take_if(|_| told.is_some_and(|told| told.data.paths.is_none()));
            if !sure.is_empty()
                && told.is_none_or(|told| event.data.principal.is_some() && conditions::has_spread(told, &event))
            {
                alerts.push(address(event, &BTreeSet::new(), settings, listings));
            }
        }
        for condition in open.iter().filter(|condition| !self.breaches.contains_key(condition.key())) {
            let ending =
                self.resolution(condition, &mut wanted).and_then(|it| resolved(&condition.event, it, self.context));
            alerts.extend(ending.map(|event| address(event, &condition.told, settings, listings)));
        }
        (alerts, wanted)
    }

    /// Why a violation is no longer seen. None if an old or failed read may be hiding it.
    fn resolution(&self, condition: &Condition, wanted: &mut Wanted) -> Option<Resolution> {
        let (Context { settings, listings, org, began, .. }, event) = (self.context, &condition.event);
        let rule = event.data.rule?;
        if !settings.policy.has(rule) {
            return Some(Resolution::RuleRemoved);
        }
        let shows_it = |kind: Kind| match rule {
            Rule::RequiredSettings => kind == Kind::OrgSettings,
            Rule::ForbidOpenNetwork => kind == Kind::NetworkAccess,
            Rule::UnusedSecretAfter => kind.principal() == Some(PrincipalKind::ServiceAccount),
            _ => matches!(kind.principal(), Some(PrincipalKind::User | PrincipalKind::Team)),
        };
        let named: Vec<ScopeId> = event.projects().map(|project| project.id.clone()).chain([org.clone()]).collect();
        // Without the organization's own list, whoever left one project may be in any other.
        let is_anywhere =
            event.data.principal.is_some() && !listings.of(org).any(|(kind, it)| shows_it(kind) && it.is_known());
        let bears = |(scope, kind, state): &(&ScopeId, Kind, &crate::model::ListingState)| {
            shows_it(*kind) && state.coverage.counts() && (is_anywhere || named.contains(scope))
        };
        let basis: Vec<ListingId> =
            listings.all().filter(bears).map(|(scope, kind, _)| (scope.clone(), kind)).collect();
        // That the watching has ended is said first.
        let is_narrowing =
            listings.all().any(|(.., state)| state.pending_notice() == Some(&crate::model::PendingNotice::Narrowed));
        if is_narrowing || rule == Rule::Roster && self.roster.is_none() || !wanted.agree(listings, &basis, began) {
            return None;
        }
        Some(match () {
            () if self.excused.contains(condition.key()) => Resolution::Excepted,
            () if conditions::has_narrowed(listings, named.iter(), shows_it, event.timestamp) => Resolution::Unwatched,
            () => Resolution::Fixed,
        })
    }
}

fn resolved(violated: &Event, resolution: Resolution, context: Context) -> Option<Event> {
    let (data, rule) = (&violated.data, violated.data.rule?);
    let subject = match (&data.principal, &data.network, &data.setting) {
        (Some(who), ..) => who.label(),
        (_, Some(network), _) => format!("{} in {}", network.entry, data.place()),
        (.., Some(setting)) => format!("The setting {}", setting.name),
        _ => data.place(),
    };
    let summary = match resolution {
        Resolution::Fixed => format!("{subject} no longer breaks the rule {rule}"),
        Resolution::Unwatched => {
            format!("{subject} may still break the rule {rule}, but the audit no longer watches where they did")
        }
        Resolution::Excepted => format!("{subject} now has an exception to the rule {rule}"),
        Resolution::RuleRemoved => format!("The rule {rule}, which {subject} broke, was taken out of the policy"),
    };
    let data = Data { detail: None, resolution: Some(resolution), ..data.clone() };
    Some(Event::new(EventType::PolicyResolved, Severity::Info, &summary, data, context.now))
}

/// Adds to each leaver's violation the keys and accounts that they created and that may still exist.
pub fn name_creations(alerts: &mut [Alert], creations: &[(String, crate::model::Principal)], org: &Holdings) {
    for event in alerts
        .iter_mut()
        .map(|alert| &mut alert.event)
        .filter(|it| it.kind == EventType::PolicyViolated && it.data.rule == Some(Rule::Roster))
    {
        let name = event.data.principal.as_ref().map(|who| who.name.to_lowercase()).unwrap_or_default();
        let created = crate::model::access::created_by(&name, creations, org);
        let ways = event.data.detail.iter().flat_map(|ways| ways.split("; "));
        event.summary += &format!(". Ways in: {}", text::list(ways, 4));
        event.summary.extend(
            (!created.is_empty())
                .then(|| format!(". They created {}", text::list(created.iter().map(|it| it.label()), 3))),
        );
        (event.summary, event.data.created) = (text::one_line(&event.summary), Some(created));
    }
}
