//! The organization's settings have certain values. A setting that Atlas does not report is not judged.

use super::Obstruction;
use crate::model::{ListingKind, Source, Subject, text};
use std::collections::BTreeMap;

use serde_json::Value;

use super::{Advice, Case, Check, Definition, Description, Inspection, Key};
use crate::sources::org_settings::{API_ACCESS_LIST_REQUIRED, MFA};

#[derive(Clone, Debug, PartialEq)]
pub struct RequiredSettings(pub BTreeMap<String, Value>);

impl Definition for RequiredSettings {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.values()?.filter(|values| !values.is_empty()).map(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self([MFA, API_ACCESS_LIST_REQUIRED].map(|name| (name.to_owned(), Value::Bool(true))).into()))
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
            Some(API_ACCESS_LIST_REQUIRED) => Advice {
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

    fn main_source(&self) -> Option<Source> {
        Some(Source::OrgSettings)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::OrgSettings
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        let context = inspection.context;
        for (name, required) in &self.0 {
            let mut settings = context.org.entries_of(ListingKind::OrgSettings);
            let Some(setting) = settings.find(|setting| setting.has_id_or_name(name)) else {
                if context.org.is_read_or_failing(ListingKind::OrgSettings) {
                    let names = context.org.entries_of(ListingKind::OrgSettings).map(|setting| setting.name.as_str());
                    let why = format!("Atlas reports no such setting{}", text::did_you_mean(name, names));
                    inspection.cannot_judge(name, name.clone(), &why, Obstruction::Config);
                }
                continue;
            };
            let value = setting.value();
            if value == *required {
                continue;
            }

            // The config may spell the name in any letter case. From here on, it is Atlas's spelling.
            let name = &setting.name;
            let describe = || {
                let org = &context.org.scope.name;
                let summary = format!("The setting {name} of organization {org} is {value}, and must be {required}");
                let subject = Subject::Setting { name: name.clone(), value };
                Description::in_organization(summary, subject, context.listings.projects())
            };
            let case = Case { item: Some(name), ..Case::default() };
            inspection.report(name, case, vec![context.org_listing(ListingKind::OrgSettings)], describe);
        }
    }
}
