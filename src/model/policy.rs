use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::{Entry, Grant, Named, Roles, Time, ViaKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumIter, Serialize, Deserialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    AllowedDomains,
    MaxOwners,
    DormantAfter,
    RequiredSettings,
    ForbidOpenNetwork,
    UnusedSecretAfter,
    Roster,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Exception {
    pub rule: Rule,
    /// An address, or a service account's name or client id.
    pub user: Option<String>,
    /// A setting's name, or an entry of an IP access list.
    pub item: Option<String>,
    /// An id or name. Beside `user`, it excuses that person in this project only.
    pub project: Option<String>,
    pub reason: String,
    pub until: Option<Time>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// In lower case.
    pub allowed_domains: Option<Vec<String>>,
    pub max_owners: Option<usize>,
    pub dormant_after: Option<TimeDelta>,
    pub required_settings: std::collections::BTreeMap<String, serde_json::Value>,
    pub forbid_open_network: bool,
    pub unused_secret_after: Option<TimeDelta>,
    pub has_roster: bool,
    pub privileged_roles: Roles,
    pub exceptions: Vec<Exception>,
}

impl Default for Policy {
    fn default() -> Self {
        let privileged = [
            "GROUP_OWNER",
            "ORG_OWNER",
            "GROUP_DATA_ACCESS_ADMIN",
            "GROUP_DATABASE_ACCESS_ADMIN",
            "GROUP_ACCESS_MANAGER",
            "GROUP_STREAM_PROCESSING_OWNER",
            "ORG_STREAM_PROCESSING_ADMIN",
            "atlasAdmin",
        ];
        Self {
            allowed_domains: None,
            max_owners: None,
            dormant_after: None,
            required_settings: Default::default(),
            forbid_open_network: false,
            unused_secret_after: None,
            has_roster: false,
            privileged_roles: privileged.map(String::from).into(),
            exceptions: Vec::new(),
        }
    }
}

impl Policy {
    pub fn has(&self, rule: Rule) -> bool {
        match rule {
            Rule::AllowedDomains => self.allowed_domains.is_some(),
            Rule::MaxOwners => self.max_owners.is_some(),
            Rule::DormantAfter => self.dormant_after.is_some(),
            Rule::RequiredSettings => !self.required_settings.is_empty(),
            Rule::ForbidOpenNetwork => self.forbid_open_network,
            Rule::UnusedSecretAfter => self.unused_secret_after.is_some(),
            Rule::Roster => self.has_roster,
        }
    }

    pub fn has_rules(&self) -> bool {
        <Rule as strum::IntoEnumIterator>::iter().any(|rule| self.has(rule))
    }

    /// Whether an address is outside `allowed_domains`.
    pub fn is_outsider(&self, address: &str) -> bool {
        let domain = address.rsplit_once('@').map(|(_, domain)| domain.to_lowercase()).unwrap_or_default();
        let admits =
            |pattern: &String| pattern.strip_prefix('*').map_or(*pattern == domain, |end| domain.ends_with(end));
        self.allowed_domains.as_ref().is_some_and(|allowed| !allowed.iter().any(admits))
    }

    pub fn is_dormant(&self, last_sign_in: Time, now: Time) -> bool {
        self.dormant_after.is_some_and(|limit| now - last_sign_in > limit)
    }

    /// The exceptions to a rule that hold at a time.
    pub fn exceptions_to(&self, rule: Rule, now: Time) -> impl Iterator<Item = &Exception> {
        self.exceptions.iter().filter(move |it| it.rule == rule && it.until.is_none_or(|until| now < until))
    }

    /// Whether an exception covers someone, or a setting or network entry, in a project or in the organization itself.
    pub fn excuses(
        &self,
        rule: Rule,
        who: Option<&Entry>,
        item: Option<&str>,
        project: Option<&Named>,
        now: Time,
    ) -> bool {
        self.exceptions_to(rule, now).any(|exception| {
            // An exception for someone in one project covers their place in the organization too.
            let is_there = project.map_or(exception.user.is_some(), |project| exception.names(project));
            exception.user.as_ref().is_none_or(|user| who.is_some_and(|who| who.goes_by(user)))
                && exception.item.as_ref().is_none_or(|named| item.is_some_and(|own| own.eq_ignore_ascii_case(named)))
                && (exception.project.is_none() || is_there)
        })
    }

    pub fn any_privileged<'a>(&self, roles: impl IntoIterator<Item = &'a String>) -> bool {
        roles.into_iter().any(|role| self.is_privileged(role))
    }

    /// A database role counts by its bare name too, and an organization role by the project role that it brings.
    pub fn is_privileged(&self, role: &str) -> bool {
        let bare = role.split('@').next();
        let names = [Some(role), bare, super::role::in_every_project(role)];
        self.privileged_roles.iter().any(|known| names.iter().flatten().any(|name| known.eq_ignore_ascii_case(name)))
    }

    pub fn is_privileged_grant(&self, grant: &Grant) -> bool {
        let org_role = grant.via.name.iter().filter(|_| grant.via.kind == ViaKind::Organization);
        self.any_privileged(grant.role.iter().chain(org_role).chain(&grant.inherits))
    }
}

impl Exception {
    pub fn names(&self, project: &Named) -> bool {
        let same =
            |want: &String| [&project.id.0, &project.name].iter().any(|it| super::text::same_in_any_case(want, it));
        self.project.as_ref().is_some_and(same)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn domains_match_whole() {
        let allowed_domains = Some(vec!["example.com".to_owned(), "*.example.org".to_owned()]);
        let policy = super::Policy { allowed_domains, ..Default::default() };
        for inside in ["a@example.com", "a@EXAMPLE.Com", "a@x.y.example.org"] {
            assert!(!policy.is_outsider(inside), "{inside}");
        }
        for outside in [
            "a@notexample.com",
            "a@sub.example.com",
            "a@example.com.evil.test",
            "example.com@evil.test",
            "a@example.org",
            "a@notexample.org",
            "example.com",
        ] {
            assert!(policy.is_outsider(outside), "{outside}");
        }
    }
}
