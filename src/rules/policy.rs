//! `[policy]`: which rules are on, their exceptions, and which roles are privileged.

use super::Rules;
use crate::model::{Entry, Grant, ListingKind, Named, Role, Roles, Rule, Time, ViaKind, text};
use crate::rules::Owner;
use std::collections::BTreeSet;

/// `settings::muting` hashes the `Debug` form of this type, so its name and fields must not change.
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
    /// The rules that the config names itself, as opposed to those that only the preset switches on.
    pub named_rules: BTreeSet<Rule>,
    /// What `rules` are with the preset.
    pub recommended: Rules,
    pub privileged_roles: BTreeSet<String>,
    pub exceptions: Vec<Exception>,
    pub owners: Vec<Owner>,
    /// The keys of `[roster]` that decide who counts as having left, for `Check::settings`.
    pub roster_settings: String,
    /// The keys of `[terraform]` that decide what counts as declared, for `Check::settings`.
    pub terraform_settings: String,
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
            named_rules: BTreeSet::new(),
            recommended: Rules::default(),
            privileged_roles: privileged.map(String::from).into(),
            exceptions: Vec::new(),
            owners: Vec::new(),
            roster_settings: String::new(),
            terraform_settings: String::new(),
        }
    }
}

impl Policy {
    /// The same policy with the preset switched on, which is what `scan` uses.
    pub fn with_preset(&self) -> Self {
        Self { rules: self.recommended.clone(), has_preset: true, ..self.clone() }
    }

    /// Whether any rule that is on needs a listing of this kind.
    pub fn depends_on(&self, kind: ListingKind) -> bool {
        match kind {
            ListingKind::Roster => self.rules.roster.is_some(),
            ListingKind::Terraform => self.rules.terraform.is_some(),
            _ => self.rules.iter().any(|(_, check)| check.depends_on(kind)),
        }
    }

    pub fn has_rules(&self) -> bool {
        self.rules.iter().next().is_some()
    }

    /// The exceptions to a rule that hold at a time.
    pub fn exceptions_to(&self, rule: Rule, now: Time) -> impl Iterator<Item = &Exception> {
        let is_in_force = move |exception: &&Exception| exception.until.is_none_or(|until| now < until);
        self.exceptions.iter().filter(move |exception| exception.rule == rule).filter(is_in_force)
    }

    /// Whether an exception covers a principal, a setting or a network, in a project or in the organization itself.
    pub fn excuses(
        &self,
        rule: Rule,
        holder: Option<&Entry>,
        item: Option<&str>,
        project: Option<&Named>,
        now: Time,
    ) -> bool {
        self.exceptions_to(rule, now).any(|exception| exception.covers(holder, item, project))
    }

    pub fn privileged_among<'a>(&self, roles: impl IntoIterator<Item = &'a Role>) -> Roles {
        roles.into_iter().filter(|role| self.is_privileged(role)).cloned().collect()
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
    /// Whether the exception has a `project` key that is this project's id or name.
    pub fn names(&self, project: &Named) -> bool {
        let Some(wanted) = &self.project else { return false };
        text::eq_ignore_case(wanted, &project.id.0) || text::eq_ignore_case(wanted, &project.name)
    }

    fn covers(&self, holder: Option<&Entry>, item: Option<&str>, project: Option<&Named>) -> bool {
        let covers_holder =
            self.user.as_ref().is_none_or(|user| holder.is_some_and(|holder| holder.has_id_or_name(user)));
        let covers_item =
            self.item.as_ref().is_none_or(|wanted| item.is_some_and(|item| item.eq_ignore_ascii_case(wanted)));
        let covers_place = match project {
            _ if self.project.is_none() => true,
            Some(project) => self.names(project),
            // An exception for someone in one project covers their membership of the organization too.
            None => self.user.is_some(),
        };
        covers_holder && covers_item && covers_place
    }
}
