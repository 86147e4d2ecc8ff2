//! Holds what the states declare against what Atlas has. Pure.

use crate::model::{ListingKind, Role, Roles, ScopeId, ScopeSnapshot, Team, TeamId, Time, access, role};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use chrono::TimeDelta;
use strum::IntoEnumIterator;

use super::declared::{Declaration, Declared, Force};
use super::held::{self, Held};
use crate::model::drift::{Comparison, Difference, Drift, DriftState, Excess, ResourceKind};
use crate::rules::{States, Surroundings};
use crate::sources::network_access;

/// From the start of a read to its commit.
const MAX_READ: TimeDelta = TimeDelta::minutes(1);

/// The states, as they were at one reading.
pub struct Snapshot {
    pub declared: Declared,
    pub files: Vec<String>,
    pub complete_until: Time,
    /// Also the kinds that no state manages in a scope.
    pub judges_all: bool,
}

impl States for Snapshot {
    fn compare(&self, scope: &ScopeSnapshot, around: &Surroundings) -> Comparison {
        let (is_org, mut comparison) = (scope.scope.id == around.org.scope.id, Comparison::default());
        let members = if is_org { self.declared.members() } else { HashSet::new() };
        let judge = Judge { scope, around, members };
        let mut pairs = Vec::new();
        for thing in ResourceKind::iter() {
            let Some(listing) = thing.listings(is_org).first() else { continue };
            let (declarations, held) = (self.declared.of(&scope.scope.id, thing), held::all(thing, scope, around));
            let is_managed = declarations.iter().any(|it| it.force != Force::Excuses);
            if !around.listings.is_known(&scope.scope.id, *listing) {
                comparison.not_read.extend(is_managed.then_some(thing));
                continue;
            }
            comparison.managed.extend(is_managed.then_some(thing));
            let is_judged = is_managed || self.judges_all;
            comparison.not_managed.extend((!is_judged && held.iter().any(|it| !it.is_exempt(around))).then_some(thing));
            // A project's founders are looked for among all its owners, whether those are judged or not.
            if is_judged || matches!(thing, ResourceKind::ApiKey | ResourceKind::ServiceAccount) {
                pairs.extend(pair(thing, held, declarations).into_iter().map(|pair| (pair, is_judged)));
            }
        }
        if let Some(has_a_named_owner) = self.declared.projects.get(&scope.scope.id) {
            let people = (!has_a_named_owner).then_some(&[ResourceKind::User][..]);
            for things in people.into_iter().chain([&[ResourceKind::ApiKey, ResourceKind::ServiceAccount][..]]) {
                let candidates = pairs.iter_mut().filter(|(pair, _)| things.contains(&pair.thing));
                let dated = candidates.filter_map(|it| Some((judge.founding(&it.0)?, it)));
                if let Some((_, (pair, is_judged))) = dated.min_by_key(|(seniority, _)| seniority.clone()) {
                    pair.is_a_founder = true;
                    let founder = pair.held.first().zip(pair.thing.principal()).filter(|_| *is_judged);
                    comparison.founders.extend(founder.map(|(held, kind)| held.stored.entry.principal(kind)));
                }
            }
        }
        let judged = pairs.into_iter().filter(|(_, is_judged)| *is_judged);
        comparison.differences = judged.filter_map(|(pair, _)| judge.difference(&pair)).collect();
        comparison
    }

    fn complete_until(&self) -> Time {
        self.complete_until
    }

    fn scopes(&self) -> BTreeSet<ScopeId> {
        self.declared.scopes()
    }

    fn files(&self) -> &[String] {
        &self.files
    }
}

/// One thing, as Atlas has it and as it is declared. Either may be empty, and either may have it twice.
struct Pair<'a> {
    thing: ResourceKind,
    id: String,
    team: Option<&'a str>,
    held: Vec<Held<'a>>,
    declarations: Vec<&'a Declaration>,
    /// Atlas made them an owner when Terraform made the project.
    is_a_founder: bool,
}

fn pair<'a>(thing: ResourceKind, held: Vec<Held<'a>>, declarations: Vec<&'a Declaration>) -> Vec<Pair<'a>> {
    let ids: HashMap<&str, String> = held.iter().filter_map(|it| Some((it.alias?, it.id.clone()))).collect();
    let mut pairs: BTreeMap<(Option<&str>, String), Pair> = BTreeMap::new();
    let empty = |(team, id): &(Option<&'a str>, String)| Pair {
        thing,
        id: id.clone(),
        team: *team,
        held: Vec::new(),
        declarations: Vec::new(),
        is_a_founder: false,
    };
    for it in declarations {
        let by_alias = it.alias.as_deref().and_then(|alias| ids.get(alias)).map(String::as_str);
        let id = by_alias.or(it.id.as_deref()).or(it.alias.as_deref()).unwrap_or_default();
        pairs.entry((it.team.as_deref(), id.to_owned())).or_insert_with_key(empty).declarations.push(it);
    }
    held.into_iter().for_each(|it| pairs.entry((it.team, it.id.clone())).or_insert_with_key(empty).held.push(it));
    pairs.into_values().collect()
}

impl Pair<'_> {
    fn roles(&self, counts: impl Fn(Force) -> bool) -> Roles {
        let declarations = self.declarations.iter().filter(|it| counts(it.force));
        declarations.flat_map(|it| &it.roles).cloned().collect()
    }

    fn held_roles(&self) -> Roles {
        self.held.iter().filter(|it| it.team.is_none()).flat_map(|it| it.stored.entry.roles.iter().cloned()).collect()
    }
}

struct Judge<'a> {
    scope: &'a ScopeSnapshot,
    around: &'a Surroundings<'a>,
    /// `Declared::members`, if the scope is the organization.
    members: HashSet<&'a str>,
}

impl Judge<'_> {
    /// Atlas does not say who a project's first owners were. They can only be undeclared owners who have been there
    /// from the first read, and whose organization role fits. Of several, the one with the oldest id is taken.
    fn founding(&self, pair: &Pair) -> Option<(Time, String)> {
        let (held, Surroundings { org, listings, .. }) = (pair.held.first()?, self.around);
        let (entry, since) = (&held.stored.entry, held.stored.since(role::PROJECT_OWNER));
        let project_since = access::exists_since(self.scope);
        let first_read = listings.get(&self.scope.scope.id, held.listing)?.first_read?;
        let was_there_first = since <= if first_read > project_since { first_read + MAX_READ } else { project_since };
        let fitting: &[&str] =
            if pair.thing == ResourceKind::User { &["ORG_OWNER"] } else { &["ORG_OWNER", "ORG_GROUP_CREATOR"] };
        let in_org = *pair.thing.listings(true).first()?;
        let mut roles = org.of(in_org).iter().filter(|it| it.entry.id == entry.id).flat_map(|it| &it.entry.roles);
        let fits = !listings.is_known(&org.scope.id, in_org) || roles.any(|role| fitting.contains(&role.as_str()));
        let is_undeclared =
            role::has(&entry.roles, role::PROJECT_OWNER) && !role::has(&pair.roles(|_| true), role::PROJECT_OWNER);
        (is_undeclared && was_there_first && fits && !held.is_exempt(self.around)).then(|| (since, entry.id.clone()))
    }

    fn difference(&self, pair: &Pair) -> Option<Difference> {
        let (actual, declared) = (pair.held_roles(), pair.roles(|_| true));
        let (held, lacking) = (pair.held.first(), role::gained(&actual, &pair.roles(|force| force != Force::Excuses)));
        let excess = held.map(|held| self.excess(pair, held, &declared)).unwrap_or_default();
        let declaration = pair.declarations.iter().min_by_key(|it| it.force);
        let state = match declaration {
            None if !excess.is_empty() => DriftState::Unmanaged,
            Some(_) if !excess.is_empty() => DriftState::Wider,
            Some(it) if it.force != Force::Excuses && (held.is_none() || !lacking.is_empty()) => DriftState::Missing,
            _ => return None,
        };
        let name = match (pair.thing, held) {
            (ResourceKind::Team, _) => self.team(&pair.id).name,
            (_, Some(held)) => held.stored.entry.name.clone(),
            (ResourceKind::ApiKey, None) => declaration?.alias.as_deref().unwrap_or(&pair.id).to_owned(),
            (ResourceKind::DatabaseUser, None) => pair.id.split_once('/')?.1.to_owned(),
            (_, None) => pair.id.clone(),
        };
        Some(Difference {
            drift: Drift { state, kind: pair.thing, name, address: declaration.map(|it| it.address.to_string()) },
            id: pair.team.map_or_else(|| pair.id.clone(), |team| format!("{team}/{}", pair.id)),
            found: held.map(|held| (held.listing, held.stored.entry.clone())),
            team: pair.team.map(|id| self.team(id)),
            declared,
            excess,
            lacking,
        })
    }

    fn excess(&self, pair: &Pair, held: &Held, declared: &Roles) -> Vec<Excess> {
        let (actual, Surroundings { policy, privileged_teams, .. }) = (pair.held_roles(), self.around);
        if actual.is_empty() {
            let is_privileged = held.team.is_some_and(|team| privileged_teams.contains(team))
                || held.listing == ListingKind::NetworkAccess && network_access::is_open(&held.id);
            let since = held.team.map_or(held.stored.from, |team| held.stored.since(team));
            let is_excess = pair.declarations.is_empty() && !held.is_exempt(self.around);
            return Vec::from_iter(is_excess.then_some(Excess { role: None, since, is_privileged }));
        }
        let is_a_member = [Some(held.id.as_str()), held.alias].iter().flatten().any(|id| self.members.contains(id));
        let comes_by_itself =
            |role: &str| role == role::ORG_MEMBER && is_a_member || role == role::PROJECT_OWNER && pair.is_a_founder;
        let mut roles = role::gained(declared, &actual);
        roles.retain(|role| !comes_by_itself(role.as_str()) && !held.is_exempt(self.around));
        let excess = |role: Role| {
            let holders = pair.held.iter().filter(|it| it.stored.entry.roles.contains(&role));
            let since = holders.map(|it| it.stored.role_since(&role)).min().unwrap_or(held.stored.from);
            let is_privileged =
                policy.is_privileged(&role) || policy.any_privileged(&access::inherited(self.scope, [&role]));
            Excess { role: Some(role), since, is_privileged }
        };
        roles.into_iter().map(excess).collect()
    }

    fn team(&self, id: &str) -> Team {
        access::team(self.around.org, &TeamId::new(id))
    }
}
