//! Which rules are broken now.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::access;
use super::projects::about;
use crate::model::{
    Data, Event, EventType, Holdings, Kind, Named, Policy, Principal, PrincipalKind, Rule, ScopeId, Severity, Status,
    Time, World, text,
};

/// Judges one organization a project at a time, so that the whole of it is never in memory.
pub struct Judge<'a> {
    policy: &'a Policy,
    org: &'a Holdings,
    sign_ins: &'a HashMap<String, Time>,
    now: Time,
    violations: BTreeMap<String, Event>,
}

impl<'a> Judge<'a> {
    pub fn new(policy: &'a Policy, org: &'a Holdings, sign_ins: &'a HashMap<String, Time>, now: Time) -> Self {
        Self { policy, org, sign_ins, now, violations: BTreeMap::new() }
    }

    pub fn project(&mut self, project: &Holdings) {
        let mut owners = BTreeSet::new();
        for grant in access::grants(self.org, project, self.now).iter().filter(|grant| is_human(&grant.principal)) {
            self.person(&grant.principal, &grant.status, Some(&project.scope));
            if grant.is_owner() && !self.excused(Rule::MaxOwners, Some(&grant.principal), Some(&project.scope)) {
                owners.insert(grant.principal.name.to_lowercase());
            }
        }
        if let Some(most) = self.policy.max_owners.filter(|most| owners.len() > *most) {
            let Named { id, name } = &project.scope;
            let count = text::count(owners.len(), "owner");
            let summary = format!("{name} has {count}, more than the {most} allowed: {}", text::list(&owners, 5));
            let data = Data { detail: Some(text::list(owners, 100)), ..about(&self.org.scope, Some(&project.scope)) };
            self.violation(Rule::MaxOwners, &id.0, || (summary, data));
        }
    }

    /// The `policy.violated` event for each rule that is broken.
    pub fn finish(mut self) -> Vec<Event> {
        let org = self.org;
        for held in access::live(org, Kind::OrgUsers, self.now) {
            let (person, entry) = (held.entry.principal(PrincipalKind::User), &held.entry);
            if is_human(&person) {
                self.person(&person, &entry.status, None);
            }
        }
        self.violations.into_values().collect()
    }

    fn person(&mut self, person: &Principal, status: &Status, project: Option<&Named>) {
        let outside =
            self.policy.allowed_domains.as_ref().is_some_and(|allowed| !domain_allowed(&person.name, allowed));
        let last = self.sign_ins.get(&person.id).copied().filter(|_| *status != Status::Pending);
        let dormant = last.filter(|last| self.policy.dormant_after.is_some_and(|limit| self.now - *last > limit));
        for (rule, broken) in [(Rule::AllowedDomains, outside), (Rule::DormantAfter, dormant.is_some())] {
            if !broken || self.excused(rule, Some(person), project) {
                continue;
            }
            let org = &self.org.scope;
            let event = self.violation(rule, &person.name.to_lowercase(), || {
                let has = if *status == Status::Pending { "is invited to" } else { "has access to" };
                let why = match dormant.filter(|_| rule == Rule::DormantAfter) {
                    Some(last) => format!("has not signed in since {}", last.format("%F")),
                    None => "is outside the allowed domains".to_owned(),
                };
                let data =
                    Data { principal: Some(person.clone()), affected_projects: Some(Vec::new()), ..about(org, None) };
                (format!("{} {has} {} and {why}", person.name, org.name), data)
            });
            if let (Some(projects), Some(project)) = (&mut event.data.affected_projects, project)
                && projects.last() != Some(project)
            {
                projects.push(project.clone());
            }
        }
    }

    fn violation(&mut self, rule: Rule, subject: &str, describe: impl FnOnce() -> (String, Data)) -> &mut Event {
        let key = format!("{}{rule}:{subject}", condition_prefix(&self.org.scope.id));
        self.violations.entry(key.clone()).or_insert_with(|| {
            let (summary, data) = describe();
            let data = Data { rule: Some(rule), condition: Some(key), ..data };
            Event::new(EventType::PolicyViolated, Severity::Warning, &summary, data, self.now)
        })
    }

    /// An exception for one project also covers the organization membership that comes with it.
    fn excused(&self, rule: Rule, person: Option<&Principal>, project: Option<&Named>) -> bool {
        self.policy.exceptions.iter().any(|exception| {
            let is_project = |named: &Named, want: &String| {
                want.eq_ignore_ascii_case(&named.id.0) || want.to_lowercase() == named.name.to_lowercase()
            };
            exception.rule == rule
                && exception.until.is_none_or(|until| self.now < until)
                && exception.user.as_ref().is_none_or(|user| person.is_some_and(|p| p.name.eq_ignore_ascii_case(user)))
                && exception.project.as_ref().is_none_or(|want| match project {
                    Some(named) => is_project(named, want),
                    None => exception.user.is_some(),
                })
        })
    }
}

pub fn condition_prefix(org: &ScopeId) -> String {
    format!("policy:{org}:")
}

/// Atlas adds system users such as `charts+<project id>@mongodb.com` to projects.
fn is_human(principal: &Principal) -> bool {
    principal.kind == PrincipalKind::User
        && !(principal.name.starts_with("charts+") && principal.name.ends_with("@mongodb.com"))
}

fn domain_allowed(address: &str, allowed: &[String]) -> bool {
    let Some((_, domain)) = address.rsplit_once('@') else { return false };
    let domain = domain.to_lowercase();
    allowed
        .iter()
        .any(|pattern| pattern.strip_prefix('*').map_or(*pattern == domain, |suffix| domain.ends_with(suffix)))
}

/// The event that ends a violation, unless a blind spot may be hiding it.
pub fn resolved(violated: Event, world: &World, now: Time) -> Option<Event> {
    let blind = |named: &Named| world.project(&named.id).is_some_and(Holdings::is_blind);
    if world.org.is_blind() || violated.projects().any(blind) {
        return None;
    }
    let data = violated.data;
    let subject = data.principal.as_ref().map(|p| &p.name).or(data.project.as_ref().map(|p| &p.name))?;
    let summary = format!("{subject} no longer breaks the rule {}", data.rule?);
    Some(Event::new(EventType::PolicyResolved, Severity::Info, &summary, Data { detail: None, ..data }, now))
}

#[cfg(test)]
mod tests {
    #[test]
    fn domains_match_whole() {
        let allowed = ["example.com".to_owned(), "*.example.org".to_owned()];
        for (address, expected) in [
            ("a@example.com", true),
            ("a@EXAMPLE.Com", true),
            ("a@notexample.com", false),
            ("a@sub.example.com", false),
            ("a@example.com.evil.test", false),
            ("example.com@evil.test", false),
            ("a@x.y.example.org", true),
            ("a@example.org", false),
            ("a@notexample.org", false),
        ] {
            assert_eq!(super::domain_allowed(address, &allowed), expected, "{address}");
        }
    }
}
