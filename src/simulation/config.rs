//! The operator's choices in a history: as the oracle knows them, and as the product is given them.

use chrono::TimeDelta;
use fastrand::Rng;
use serde_json::json;

use crate::fake_atlas::Permit;
use crate::model::{PrincipalKind, Rule, Selector, Severity, Source, Watch};
use crate::routing::{Expected, Route};
use crate::rules::{self, Exception, Owner, Policy, Rules};
use crate::settings::Settings;

/// The project that the exceptions and the `[[expected]]` rule name.
pub const MUTED_PROJECT: &str = "dev";

/// Who answers for every key, service account and database user.
pub const OWNER: &str = "bob@example.com";

/// What is watched in one organization. Its credentials all have the same selection and sources.
#[derive(Clone, Debug, PartialEq)]
pub struct Watching {
    pub credentials: Vec<(String, Permit)>,
    /// Ids or globs.
    pub projects: Option<Vec<String>>,
    pub exclude: Vec<String>,
    pub has_users_only: bool,
}

impl Watching {
    pub fn everything(user: &str) -> Self {
        let credentials = vec![(user.to_owned(), Permit::OrgOwner)];
        Self { credentials, projects: None, exclude: Vec::new(), has_users_only: false }
    }

    /// `ids` are the organization's projects.
    pub fn edit(&mut self, ids: &[String], rng: &mut Rng) {
        let some_ids = |rng: &mut Rng| ids.iter().filter(|_| rng.u8(..4) > 0).chain(ids.first()).cloned().collect();
        let credential = |rng: &mut Rng| {
            let permits = [Permit::OrgOwner, Permit::OrgReadOnly, Permit::Projects(some_ids(rng))];
            (format!("key-{}", rng.u32(..)), rng.choice(permits).unwrap())
        };
        match rng.u8(..8) {
            0 => self.exclude = rng.choice([vec![], vec!["sandbox*".to_owned()], vec!["dev".to_owned()]]).unwrap(),
            1 => self.projects = rng.bool().then(|| vec!["prod*".to_owned()]),
            2 => self.exclude = vec!["sandbox*".to_owned()],
            3 | 4 => self.credentials[0] = credential(rng),
            5 if self.credentials.len() == 1 => self.credentials.push(credential(rng)),
            5 => self.credentials.truncate(1),
            6 => self.has_users_only = !self.has_users_only,
            _ => self.projects = Some(some_ids(rng)),
        }
    }
}

/// The policy and the webhooks, which hold for all organizations.
#[derive(Clone, Debug, PartialEq)]
pub struct Alerting {
    /// The filter of the webhook "pager", which takes nothing expected and no info. The webhook "all" has none.
    pub pager_projects: &'static str,
    /// Set while `MUTED_PROJECT` has its exceptions and its `[[expected]]` rule. Each edit has another number.
    pub muting: Option<u32>,
    pub has_roster: bool,
    /// The preset's rules and severities, in place of `allowed_domains`. It is never edited.
    pub has_preset: bool,
}

impl Alerting {
    pub fn new(rng: &mut Rng) -> Self {
        Self {
            pager_projects: "prod*",
            muting: rng.bool().then_some(0),
            has_roster: rng.bool(),
            has_preset: rng.bool(),
        }
    }

    pub fn edit(&mut self, rng: &mut Rng) {
        match rng.u8(..4) {
            0 => self.pager_projects = ["prod*", "dev"][rng.usize(..2)],
            1 => self.has_roster = !self.has_roster,
            _ => self.muting = (rng.u8(..3) > 0).then(|| rng.u32(1..)),
        }
    }

    fn policy(&self) -> Policy {
        let exception = |rule, edit: u32| Exception {
            rule,
            user: None,
            item: None,
            project: Some(MUTED_PROJECT.to_owned()),
            reason: edit.to_string(),
            until: None,
        };
        let excepted = |edit| {
            [Rule::AllowedDomains, Rule::ForbidPersonalEmail, Rule::ForbidOpenNetwork].map(|rule| exception(rule, edit))
        };
        let preset = self.has_preset;
        Policy {
            has_preset: preset,
            rules: Rules {
                allowed_domains: (!preset)
                    .then(|| rules::allowed_domains::AllowedDomains(vec!["example.com".to_owned()])),
                forbid_personal_email: preset.then_some(rules::forbid_personal_email::ForbidPersonalEmail),
                max_org_owners: preset.then_some(rules::max_org_owners::MaxOrgOwners(0)),
                forbid_unrestricted_credentials: preset
                    .then_some(rules::forbid_unrestricted_credentials::ForbidUnrestrictedCredentials),
                unused_key_after: preset.then_some(rules::unused_key_after::UnusedKeyAfter(TimeDelta::days(35))),
                forbid_staff_access: preset.then_some(rules::forbid_staff_access::ForbidStaffAccess),
                max_owners: Some(rules::max_owners::MaxOwners(1)),
                dormant_after: Some(rules::dormant_after::DormantAfter(TimeDelta::days(35))),
                forbid_open_network: Some(rules::forbid_open_network::ForbidOpenNetwork),
                required_settings: Some(rules::required_settings::RequiredSettings(
                    [("multiFactorAuthRequired".to_owned(), json!(true))].into(),
                )),
                roster: self.has_roster.then_some(rules::roster::Roster),
                ..Rules::default()
            },
            owners: vec![Owner {
                principal: vec!["app*".to_owned(), "robot".to_owned()],
                kind: None,
                projects: None,
                address: OWNER.to_owned(),
            }],
            exceptions: self.muting.into_iter().flat_map(excepted).collect(),
            ..Policy::default()
        }
    }
}

/// A credential's table is named after the number of its organization.
pub fn settings(organizations: &[Watching], alerting: &Alerting) -> Settings {
    let mut watches = Vec::new();
    for (number, watching) in organizations.iter().enumerate() {
        watches.extend(watching.credentials.iter().enumerate().map(|(index, (user, _))| Watch {
            name: format!("{number}-{index}"),
            user: user.clone(),
            projects: watching.projects.clone().map(Selector),
            exclude: Selector(watching.exclude.clone()),
            fast_projects: Selector(vec!["prod".to_owned()]),
            watch_budget: 4,
            sources: watching.has_users_only.then(|| vec![Source::ProjectUsers]),
            ..Watch::default()
        }));
    }
    let all = Route { webhook: "all".to_owned(), include_expected: true, ..Route::default() };
    let pager = Route {
        webhook: "pager".to_owned(),
        projects: Some(Selector(vec![alerting.pager_projects.to_owned()])),
        min_severity: Some(Severity::Warning),
        ..Route::default()
    };
    let expected = alerting.muting.map(|edit| Expected {
        reason: edit.to_string(),
        kind: Some(PrincipalKind::DatabaseUser),
        principal: Some(vec!["app*".to_owned()]),
        projects: Some(Selector(vec![MUTED_PROJECT.to_owned()])),
        ..Expected::default()
    });
    Settings {
        purpose: Default::default(),
        watches,
        policy: alerting.policy(),
        watch_interval: std::time::Duration::from_secs(15),
        warn_before: vec![TimeDelta::days(7)],
        routes: vec![all, pager],
        expected: expected.into_iter().collect(),
    }
}
