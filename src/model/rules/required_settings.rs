//! The organization's settings have certain values. A setting that Atlas does not report is not judged.

use std::collections::BTreeMap;

use serde_json::Value;

use super::check::{Case, Check, Definition, Inspection, Key};
use crate::model::{Data, Holdings, Kind, Setting, text};

#[derive(Clone, Debug, PartialEq)]
pub struct RequiredSettings(pub BTreeMap<String, Value>);

impl Definition for RequiredSettings {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.values()?.filter(|values| !values.is_empty()).map(Self))
    }
}

impl Check for RequiredSettings {
    fn limit(&self) -> String {
        text::list(self.0.iter().map(|(name, value)| format!("{name} = {value}")), usize::MAX)
    }

    fn rests_on(&self, kind: Kind) -> bool {
        kind == Kind::OrgSettings
    }

    fn in_project(&self, _: &mut Inspection, _: &Holdings) {}

    fn in_organization(&self, inspection: &mut Inspection) {
        let (scene, org) = (inspection.scene, &inspection.scene.org.scope);
        for (name, required) in &self.0 {
            let mut settings = scene.org.of(Kind::OrgSettings).iter().map(|stored| &stored.entry);
            let Some(setting) = settings.find(|it| it.goes_by(name) && it.value() != *required) else { continue };
            let (name, value) = (&setting.name, setting.value());
            let describe = || {
                let summary =
                    format!("The setting {name} of organization {} is {value}, and must be {required}", org.name);
                let setting = Some(Setting { name: name.clone(), before: Value::Null, after: value.clone() });
                (
                    summary,
                    Data { setting, affected_projects: Some(scene.listings.projects()), ..Data::about(org, None) },
                )
            };
            let case = Case { item: Some(name), ..Case::default() };
            inspection.report(name, case, vec![scene.org_listing(Kind::OrgSettings)], describe);
        }
    }
}
