//! What breaks each rule.

use std::collections::BTreeSet;

use super::{Breach, Examination, Sighting, condition_prefix};
use crate::model::sources::network_access;
use crate::model::{
    Data, Employment, Entry, Event, EventType, Holdings, Kind, ListingId, Named, PrincipalKind, Rule, Setting,
    Severity, Status, Via, ViaKind, access, role, text,
};

/// What an exception is held against.
#[derive(Clone, Copy, Default)]
struct Case<'a> {
    who: Option<&'a Entry>,
    item: Option<&'a str>,
    project: Option<&'a Named>,
}

impl Examination<'_> {
    pub fn project(&mut self, project: &Holdings) {
        let (policy, here) = (&self.context.settings.policy, Some(&project.scope));
        let at = |kind: Kind| (if kind.is_org_level() { &self.org.scope.id } else { &project.scope.id }.clone(), kind);
        let (mut owners, mut all_owners, mut owner_basis) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for path in
            access::paths(self.org, project, self.context.now).iter().filter(|it| is_human(it.listing, &it.held.entry))
        {
            let (person, is_by_team) = (&path.held.entry, path.via == ViaKind::Team);
            let basis =
                || [at(path.listing)].into_iter().chain(is_by_team.then(|| at(Kind::ProjectTeams))).collect::<Vec<_>>();
            for rule in self.rules_broken_by(person) {
                let org_role = path.through.filter(|_| !is_by_team).map(String::as_str);
                self.person(
                    rule,
                    person,
                    here,
                    basis(),
                    Some(path.via(self.org)),
                    path.role.into_iter().chain(org_role).collect(),
                );
            }
            if policy.max_owners.is_some() && person.status != Status::Pending && path.role == Some(role::PROJECT_OWNER)
            {
                all_owners.insert(person.name.to_lowercase());
                if !self.is_excused(Rule::MaxOwners, Case { who: Some(person), item: None, project: here }) {
                    owners.insert(person.name.to_lowercase());
                    owner_basis.extend(basis());
                }
            }
        }
        if let Some(most) = policy.max_owners.filter(|most| all_owners.len() > *most) {
            let (count, Named { id, name }) = (text::count(owners.len(), "owner"), &project.scope);
            let summary = format!("{name} has {count}, more than the {most} allowed: {}", text::list(&owners, 5));
            let data = Data { detail: Some(text::list(&owners, 100)), ..Data::about(&self.org.scope, here) };
            let sighting = (owners.len() > most)
                .then(|| Sighting { project: here.cloned(), basis: owner_basis.into_iter().collect() });
            self.breach(Rule::MaxOwners, &id.0, sighting, || (summary, data));
        }

        for entry in project
            .of(Kind::NetworkAccess)
            .iter()
            .map(|held| &held.entry)
            .filter(|it| policy.forbid_open_network && network_access::is_open(it))
        {
            let (rule, case) = (Rule::ForbidOpenNetwork, Case { who: None, item: Some(&entry.name), project: here });
            let summary =
                format!("{} is open to the internet: {} is on its IP access list", project.scope.name, entry.name);
            let data = Data { network: Some(network_access::network(entry)), ..Data::about(&self.org.scope, here) };
            let sighting = self.sighting(rule, case, vec![at(Kind::NetworkAccess)]);
            self.breach(rule, &format!("{}:{}", project.scope.id, entry.name), sighting, || (summary, data));
        }
        for held in project.of(Kind::ProjectServiceAccounts) {
            // Where the organization lists the account too, that is the fresher word on its secrets.
            let in_org = self.org.of(Kind::OrgServiceAccounts).iter().find(|it| it.entry.id == held.entry.id);
            let basis =
                [at(Kind::ProjectServiceAccounts)].into_iter().chain(in_org.map(|_| at(Kind::OrgServiceAccounts)));
            self.secrets(&in_org.unwrap_or(held).entry, here, basis.collect());
        }
    }

    /// After all projects.
    pub(super) fn organization(&mut self) {
        let (org, policy, now) = (self.org, &self.context.settings.policy, self.context.now);
        let at = |kind: Kind| (org.scope.id.clone(), kind);
        for person in
            access::live(org, Kind::OrgUsers, now).map(|held| &held.entry).filter(|it| is_human(Kind::OrgUsers, it))
        {
            for rule in self.rules_broken_by(person) {
                // An exception for a project also covers the plain membership that comes with it.
                let key = self.key(rule, &person.name.to_lowercase());
                if self.excused.contains(&key)
                    && !self.breaches.contains_key(&key)
                    && role::is_plain_membership(&person.roles)
                {
                    continue;
                }
                let excepted = self
                    .context
                    .listings
                    .projects()
                    .into_iter()
                    .filter(|it| policy.exceptions_to(rule, now).any(|exception| exception.names(it)));
                let lists =
                    excepted.flat_map(|it| [Kind::ProjectUsers, Kind::ProjectTeams].map(|kind| (it.id.clone(), kind)));
                let basis = lists
                    .filter(|(scope, kind)| self.context.listings.counts(scope, *kind))
                    .chain([at(Kind::OrgUsers)])
                    .collect();
                self.person(rule, person, None, basis, None, person.roles.iter().map(String::as_str).collect());
            }
        }
        for held in org.of(Kind::OrgServiceAccounts) {
            self.secrets(&held.entry, None, vec![at(Kind::OrgServiceAccounts)]);
        }
        for (name, required) in &policy.required_settings {
            let Some(held) =
                org.of(Kind::OrgSettings).iter().find(|it| it.entry.goes_by(name) && it.entry.value() != *required)
            else {
                continue;
            };
            let (name, value, rule) = (&held.entry.name, held.entry.value(), Rule::RequiredSettings);
            let summary =
                format!("The setting {name} of organization {} is {value}, and must be {required}", org.scope.name);
            let setting = Some(Setting { name: name.clone(), before: Default::default(), after: value });
            let data = Data {
                setting,
                affected_projects: Some(self.context.listings.projects()),
                ..Data::about(&org.scope, None)
            };
            let sighting =
                self.sighting(rule, Case { item: Some(name), ..Case::default() }, vec![at(Kind::OrgSettings)]);
            self.breach(rule, name, sighting, || (summary, data));
        }
    }

    fn rules_broken_by(&self, person: &Entry) -> Vec<Rule> {
        let policy = &self.context.settings.policy;
        let last_sign_in = self.context.gathered.sign_ins.get(&person.id).filter(|_| person.status != Status::Pending);
        let rules = [
            (Rule::AllowedDomains, policy.allowed_domains.is_some() && policy.is_outsider(&person.name)),
            (Rule::DormantAfter, last_sign_in.is_some_and(|last| policy.is_dormant(*last, self.context.now))),
            (Rule::Roster, self.roster.is_some_and(|roster| roster.look_up(&person.name).0 != Employment::Active)),
        ];
        rules.into_iter().filter_map(|(rule, is_broken)| is_broken.then_some(rule)).collect()
    }

    fn person(
        &mut self,
        rule: Rule,
        person: &Entry,
        project: Option<&Named>,
        basis: Vec<ListingId>,
        via: Option<Via>,
        mut roles: Vec<&str>,
    ) {
        let sighting = self.sighting(rule, Case { who: Some(person), item: None, project }, basis);
        roles.retain(|role| rule == Rule::Roster && self.context.settings.policy.is_privileged(role));
        let (org, roster, sign_ins) = (&self.org.scope, self.roster, &self.context.gathered.sign_ins);
        let describe = || {
            let why = match (rule, roster.map(|roster| roster.look_up(&person.name).0)) {
                (Rule::Roster, Some(Employment::Disabled)) => "has left, by the roster".to_owned(),
                (Rule::Roster, _) => "is not in the roster".to_owned(),
                (Rule::DormantAfter, _) => format!(
                    "has not signed in since {}",
                    sign_ins.get(&person.id).copied().unwrap_or_default().format("%F")
                ),
                _ => "is outside the allowed domains".to_owned(),
            };
            let has = if person.status == Status::Pending { "is invited to" } else { "has access to" };
            let data = Data { principal: Some(person.principal(PrincipalKind::User)), ..Data::about(org, None) };
            (format!("{} {has} {} and {why}", person.name, org.name), data)
        };
        let Some(event) = self.breach(rule, &person.name.to_lowercase(), sighting, describe) else { return };
        if rule == Rule::Roster {
            for role in roles {
                let held = event.data.roles.get_or_insert_default();
                held.before.insert(role.to_owned());
                held.after.insert(role.to_owned());
                event.severity = Severity::Critical;
            }
            let way = project.zip(via.as_ref()).map(|(project, via)| format!("{} {}", project.name, via.phrase()));
            let ways = event.data.detail.get_or_insert_default();
            let way = way.unwrap_or_else(|| format!("the organization as {}", role::console_names(&person.roles)));
            if ways.rsplit("; ").next() != Some(&way) {
                *ways += &format!("{}{way}", if ways.is_empty() { "" } else { "; " });
            }
        }
        let paths = event.data.paths.get_or_insert_default();
        paths.extend(via.filter(|via| !paths.contains(via)));
    }

    fn secrets(&mut self, account: &Entry, project: Option<&Named>, basis: Vec<ListingId>) {
        let (context, org, rule) = (self.context, &self.org.scope, Rule::UnusedSecretAfter);
        let Some(limit) = context.settings.policy.unused_secret_after else { return };
        for secret in account.secrets().iter().filter(|secret| secret.expires_at.is_none_or(|at| at > context.now)) {
            let used = context.gathered.sign_ins.get(&secret.key(&account.id)).copied();
            let Some(since) = used.or(secret.created_at).filter(|since| context.now - *since > limit) else { continue };
            let who = account.principal(PrincipalKind::ServiceAccount);
            let how = if used.is_some() { "has not been used since" } else { "has never been used, and was made on" };
            let summary = format!("{} has a secret that {how} {}", who.label(), since.format("%F"));
            let data = Data {
                principal: Some(who),
                detail: Some(secret.id.clone()),
                expires_at: secret.expires_at,
                ..Data::about(org, None)
            };
            let sighting = self.sighting(rule, Case { who: Some(account), item: None, project }, basis.clone());
            self.breach(rule, &secret.key(&account.id), sighting, || (summary, data));
        }
    }

    /// None if it is excused.
    fn sighting(&self, rule: Rule, case: Case, basis: Vec<ListingId>) -> Option<Sighting> {
        (!self.is_excused(rule, case)).then(|| Sighting { project: case.project.cloned(), basis })
    }

    fn is_excused(&self, rule: Rule, case: Case) -> bool {
        self.context.settings.policy.excuses(rule, case.who, case.item, case.project, self.context.now)
    }

    fn key(&self, rule: Rule, subject: &str) -> String {
        format!("{}{rule}:{subject}", condition_prefix(self.context.org))
    }

    /// Notes a sighting, or that there would be one but for an exception.
    fn breach(
        &mut self,
        rule: Rule,
        subject: &str,
        sighting: Option<Sighting>,
        describe: impl FnOnce() -> (String, Data),
    ) -> Option<&mut Event> {
        let (key, now) = (self.key(rule, subject), self.context.now);
        let Some(sighting) = sighting else {
            self.excused.insert(key);
            return None;
        };
        let breach = self.breaches.entry(key.clone()).or_insert_with(|| {
            let (summary, data) = describe();
            let data = Data { rule: Some(rule), condition: Some(key), ..data };
            Breach {
                event: Event::new(EventType::PolicyViolated, Severity::Warning, &summary, data, now),
                sightings: Vec::new(),
            }
        });
        breach.sightings.push(sighting);
        Some(&mut breach.event)
    }
}

fn is_human(listing: Kind, entry: &Entry) -> bool {
    listing.principal() == Some(PrincipalKind::User) && !access::is_system_user(&entry.name)
}
