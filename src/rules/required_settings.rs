//! The organization's settings have certain values. A setting that Atlas does not report is not judged.

use std::collections::BTreeMap;

use serde_json::Value;

use super::check::{Advice, Case, Check, Definition, Description, Inspection, Key};
use crate::model::{ListingKind, ScopeSnapshot, Subject, text};
use crate::sources::org_settings::{API_LIST, MFA};

#[derive(Clone, Debug, PartialEq)]
pub struct RequiredSettings(pub BTreeMap<String, Value>);

impl Definition for RequiredSettings {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.values()?.filter(|values| !values.is_empty()).map(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self([MFA, API_LIST].map(|name| (name.to_owned(), Value::Bool(true))).into()))
    }

    fn advice(subject: &Subject) -> Advice {
        let setting = if let Subject::Setting { name, .. } = subject { Some(name.as_str()) } else { None };
        match setting {
            Some(MFA) => Advice {
                title: "Multi-factor authentication is not required",
                why: "A guessed or phished password is enough to sign in to the console.",
                fix: "Require it in the organization's settings. If everyone signs in through your own identity \
                  provider and that asks for it, it is often off on purpose: then add [[policy.exceptions]] with \
                  rule = 'required_settings', setting = 'multiFactorAuthRequired' and a reason.",
                controls: [&["CC6.1"], &["A.8.5"], &["8.4.2"]],
            },
            Some(API_LIST) => Advice {
                title: "The API does not require an access list",
                why: "A key or service account without a list works from anywhere, so a leaked one can be used at \
                  once.",
                fix: "Give every credential an access list first, this audit's too. Then require one in the \
                  organization's settings.",
                controls: [&["CC6.6"], &["A.8.20"], &["7.2.5"]],
            },
            _ => Advice {
                title: "A setting is not as your policy requires",
                why: "The policy names the value that it must have.",
                fix: "Change it in the organization's settings.",
                controls: [&["CC6.1"], &["A.8.9"], &["2.2.6"]],
            },
        }
    }
}

impl Check for RequiredSettings {
    fn limit(&self) -> String {
        text::list(self.0.iter().map(|(name, value)| format!("{name} = {value}")), usize::MAX)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::OrgSettings
    }

    fn in_project(&self, _: &mut Inspection, _: &ScopeSnapshot) {}

    fn in_organization(&self, inspection: &mut Inspection) {
        let (scene, org) = (inspection.scene, &inspection.scene.org.scope);
        for (name, required) in &self.0 {
            let mut settings = scene.org.of(ListingKind::OrgSettings).iter().map(|stored| &stored.entry);
            let setting = settings.find(|it| it.has_id_or_name(name));
            if setting.is_none() && scene.org.is_tracked(ListingKind::OrgSettings) {
                inspection.cannot_judge(name, name.clone(), "Atlas reports no such setting");
            }
            let Some(setting) = setting.filter(|it| it.value() != *required) else { continue };
            let (name, value) = (&setting.name, setting.value());
            let describe = || {
                let summary =
                    format!("The setting {name} of organization {} is {value}, and must be {required}", org.name);
                let subject = Subject::Setting { name: name.clone(), value: value.clone() };
                Description::in_organization(summary, subject, scene.listings.projects())
            };
            let case = Case { item: Some(name), ..Case::default() };
            inspection.report(name, case, vec![scene.org_listing(ListingKind::OrgSettings)], describe);
        }
    }
}
