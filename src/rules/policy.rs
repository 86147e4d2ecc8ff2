//! `[policy]`: which rules are on, their exceptions, and which roles are privileged.

use super::Rules;
use crate::model::{Entry, Grant, Named, Role, Rule, Time, ViaKind};
use crate::rules::Owner;
use std::collections::BTreeSet;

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
    pub rules: Rules,
    /// Whether `preset` is set. A violation that bears on privileged access is then critical.
    pub has_preset: bool,
    /// What `rules` are with the preset.
    pub recommended: Rules,
    pub privileged_roles: BTreeSet<String>,
    pub exceptions: Vec<Exception>,
    pub owners: Vec<Owner>,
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
            rules: Rules::default(),
            has_preset: false,
            recommended: Rules::default(),
            privileged_roles: privileged.map(String::from).into(),
            exceptions: Vec::new(),
            owners: Vec::new(),
        }
    }
}

impl Policy {
    /// What `scan` judges by.
    pub fn with_preset(&self) -> Self {
        Self { rules: self.recommended.clone(), has_preset: true, ..self.clone() }
    }

    pub fn has_rules(&self) -> bool {
        self.rules.iter().next().is_some()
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
            exception.user.as_ref().is_none_or(|user| who.is_some_and(|who| who.has_id_or_name(user)))
                && exception.item.as_ref().is_none_or(|named| item.is_some_and(|own| own.eq_ignore_ascii_case(named)))
                && (exception.project.is_none() || is_there)
        })
    }

    pub fn any_privileged<'a>(&self, roles: impl IntoIterator<Item = &'a Role>) -> bool {
        roles.into_iter().any(|role| self.is_privileged(role))
    }

    /// A database role counts by its bare name too, and an organization role by the project role that it brings.
    pub fn is_privileged(&self, role: &Role) -> bool {
        let names = [Some(role.as_str()), Some(role.name()), role.in_every_project()];
        self.privileged_roles.iter().any(|known| names.iter().flatten().any(|name| known.eq_ignore_ascii_case(name)))
    }

    pub fn is_privileged_grant(&self, grant: &Grant) -> bool {
        if self.any_privileged(grant.role.iter().chain(&grant.inherits)) {
            return true;
        }
        match (grant.via.kind, &grant.via.name) {
            (ViaKind::Organization, Some(org_role)) => self.is_privileged(&Role::named(org_role.as_str())),
            _ => false,
        }
    }
}

impl Exception {
    pub fn names(&self, project: &Named) -> bool {
        let same = |want: &String| {
            [&project.id.0, &project.name].iter().any(|it| crate::model::text::eq_ignore_case(want, it))
        };
        self.project.as_ref().is_some_and(same)
    }
}
