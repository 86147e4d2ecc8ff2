//! The operator's config in a history. The oracle reads the small types here, and `settings` translates them into the
//! product's own settings.

use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use serde_json::json;

use super::pick;
use crate::fake_atlas::Permit;
use crate::model::{PrincipalKind, Rule, Selector, Severity, Source, Watch};
use crate::routing::{Expected, Route};
use crate::rules::{self, Exception, Owner, Policy, Rules};
use crate::settings::Settings;

/// The project that the exceptions and the `[[expected]]` rule name.
pub const MUTED_PROJECT: &str = "dev";

/// The person whom the policy names as the owner of every API key, service account and database user.
pub const CREDENTIAL_OWNER: &str = "bob@example.com";

/// How long a person or an API key may be unused before that breaks a rule.
pub const MAX_UNUSED: TimeDelta = TimeDelta::days(35);

/// How long before an invitation expires the audit warns of it.
pub const EXPIRY_WARNING: TimeDelta = TimeDelta::days(7);

/// A credential with which the audit signs in to Atlas.
#[derive(Clone, Debug, PartialEq)]
pub struct Credential {
    pub user: String,
    pub permit: Permit,
}

impl Credential {
    fn random(project_ids: &[String], rng: &mut Rng) -> Self {
        let permits = [Permit::OrgOwner, Permit::OrgReadOnly, Permit::Projects(random_subset(project_ids, rng))];
        let user = format!("key-{}", rng.u32(..));
        let permit = rng.choice(permits).unwrap();
        Self { user, permit }
    }
}

/// What the audit watches in one organization. All its credentials have the same projects and sources.
#[derive(Clone, Debug, PartialEq)]
pub struct Watching {
    pub credentials: Vec<Credential>,
    /// The ids or globs that select projects. `None` selects all of them.
    pub projects: Option<Vec<String>>,
    /// The globs of the project names to leave out.
    pub exclude: Vec<String>,
    /// Whether `project_users` is the only source.
    pub has_users_only: bool,
}

impl Watching {
    /// Watches every project and source, with one credential that is an Organization Owner.
    pub fn everything(user: &str) -> Self {
        let credential = Credential { user: user.to_owned(), permit: Permit::OrgOwner };
        Self { credentials: vec![credential], projects: None, exclude: Vec::new(), has_users_only: false }
    }

    /// Makes one random edit. `project_ids` are all the projects of the organization.
    pub fn edit(&mut self, project_ids: &[String], rng: &mut Rng) {
        match rng.u8(..8) {
            0 => self.exclude = rng.choice([vec![], vec!["sandbox*".to_owned()], vec!["dev".to_owned()]]).unwrap(),
            1 => self.projects = if rng.bool() { Some(vec!["prod*".to_owned()]) } else { None },
            2 => self.exclude = vec!["sandbox*".to_owned()],
            3 | 4 => self.credentials[0] = Credential::random(project_ids, rng),
            5 if self.credentials.len() == 1 => self.credentials.push(Credential::random(project_ids, rng)),
            5 => self.credentials.truncate(1),
            6 => self.has_users_only = !self.has_users_only,
            _ => self.projects = Some(random_subset(project_ids, rng)),
        }
    }
}

/// Picks about three in four of the ids. The first id is always appended, so that the result is not empty.
fn random_subset(ids: &[String], rng: &mut Rng) -> Vec<String> {
    let mut subset = Vec::new();
    for id in ids {
        if rng.u8(..4) > 0 {
            subset.push(id.clone());
        }
    }
    subset.extend(ids.first().cloned());
    subset
}

/// The policy and the webhooks, which apply to all organizations.
///
/// The webhook "all" gets every event. The webhook "pager" has a project filter, and gets no event that is expected or
/// has the severity `info`.
#[derive(Clone, Debug, PartialEq)]
pub struct Alerting {
    /// The project filter of the webhook "pager".
    pub pager_projects: &'static str,
    /// This is set while `MUTED_PROJECT` has its exceptions and its `[[expected]]` rule. The number is their `reason`.
    /// It changes with each edit, so that the audit sees new rules.
    pub muting: Option<u32>,
    pub has_roster: bool,
    /// Whether the preset's rules and severities apply in place of `allowed_domains`. No edit changes this.
    pub has_preset: bool,
}

impl Alerting {
    pub fn new(rng: &mut Rng) -> Self {
        let muting = if rng.bool() { Some(0) } else { None };
        let has_roster = rng.bool();
        let has_preset = rng.bool();
        Self { pager_projects: "prod*", muting, has_roster, has_preset }
    }

    /// Makes one random edit.
    pub fn edit(&mut self, rng: &mut Rng) {
        match rng.u8(..4) {
            0 => self.pager_projects = pick(rng, &["prod*", "dev"]),
            1 => self.has_roster = !self.has_roster,
            _ => self.muting = if rng.u8(..3) > 0 { Some(rng.u32(1..)) } else { None },
        }
    }

    fn policy(&self) -> Policy {
        let owner = Owner {
            principal: vec!["app*".to_owned(), "robot".to_owned()],
            kind: None,
            projects: None,
            address: CREDENTIAL_OWNER.to_owned(),
        };
        Policy {
            has_preset: self.has_preset,
            rules: self.rules(),
            owners: vec![owner],
            exceptions: self.exceptions(),
            ..Policy::default()
        }
    }

    /// Returns the rules that are switched on. `oracle/violations.rs` works out when each is broken.
    fn rules(&self) -> Rules {
        let required_settings = [("multiFactorAuthRequired".to_owned(), json!(true))];
        let mut enabled = Rules {
            max_owners: Some(rules::max_owners::MaxOwners(1)),
            dormant_after: Some(rules::dormant_after::DormantAfter(MAX_UNUSED)),
            forbid_open_network: Some(rules::forbid_open_network::ForbidOpenNetwork),
            required_settings: Some(rules::required_settings::RequiredSettings(required_settings.into())),
            ..Rules::default()
        };

        if self.has_roster {
            enabled.roster = Some(rules::roster::Roster);
        }
        if self.has_preset {
            enabled.forbid_personal_email = Some(rules::forbid_personal_email::ForbidPersonalEmail);
            enabled.max_org_owners = Some(rules::max_org_owners::MaxOrgOwners(0));
            enabled.forbid_unrestricted_credentials =
                Some(rules::forbid_unrestricted_credentials::ForbidUnrestrictedCredentials);
            enabled.unused_key_after = Some(rules::unused_key_after::UnusedKeyAfter(MAX_UNUSED));
            enabled.forbid_staff_access = Some(rules::forbid_staff_access::ForbidStaffAccess);
        } else {
            enabled.allowed_domains = Some(rules::allowed_domains::AllowedDomains(vec!["example.com".to_owned()]));
        }
        enabled
    }

    fn exceptions(&self) -> Vec<Exception> {
        let Some(reason) = self.muting else {
            return Vec::new();
        };
        let exception = |rule| Exception {
            rule,
            user: None,
            item: None,
            project: Some(MUTED_PROJECT.to_owned()),
            reason: reason.to_string(),
            until: None,
        };
        vec![exception(Rule::AllowedDomains), exception(Rule::ForbidPersonalEmail), exception(Rule::ForbidOpenNetwork)]
    }

    fn expected_changes(&self) -> Vec<Expected> {
        let Some(reason) = self.muting else {
            return Vec::new();
        };
        vec![Expected {
            reason: reason.to_string(),
            kind: Some(PrincipalKind::DatabaseUser),
            principal: Some(vec!["app*".to_owned()]),
            projects: Some(Selector(vec![MUTED_PROJECT.to_owned()])),
            ..Expected::default()
        }]
    }

    fn routes(&self) -> Vec<Route> {
        let all = Route { webhook: "all".to_owned(), include_expected: true, ..Route::default() };
        let pager = Route {
            webhook: "pager".to_owned(),
            projects: Some(Selector(vec![self.pager_projects.to_owned()])),
            min_severity: Some(Severity::Warning),
            ..Route::default()
        };
        vec![all, pager]
    }
}

/// Builds the product's settings. Each credential is named `{number of its organization}-{index}`, which lets the
/// simulation trace an alarm back to it.
pub fn settings(organizations: &[Watching], alerting: &Alerting) -> Settings {
    let mut watches = Vec::new();
    for (number, watching) in organizations.iter().enumerate() {
        for (index, credential) in watching.credentials.iter().enumerate() {
            watches.push(Watch {
                name: format!("{number}-{index}"),
                user: credential.user.clone(),
                projects: watching.projects.clone().map(Selector),
                exclude: Selector(watching.exclude.clone()),
                fast_projects: Selector(vec!["prod".to_owned()]),
                watch_budget: 4,
                sources: watching.has_users_only.then(|| vec![Source::ProjectUsers]),
                ..Watch::default()
            });
        }
    }

    Settings {
        purpose: Default::default(),
        watches,
        policy: alerting.policy(),
        watch_interval: Duration::from_secs(15),
        warn_before: vec![EXPIRY_WARNING],
        routes: alerting.routes(),
        expected: alerting.expected_changes(),
    }
}
