//! Which webhooks get an event, and whether it was expected. A rename in Atlas mutes nothing.

use std::collections::{BTreeMap, BTreeSet};

use super::super::config::MUTED_PROJECT;
use super::truth::fits;
use super::{Ids, Moment, Oracle, Time, Told, Verdict, require, text};

type ByProject = BTreeMap<String, BTreeSet<String>>;

/// The names under which the audit has met each project.
#[derive(Default)]
pub struct Names {
    pub surely: ByProject,
    pub possibly: ByProject,
    /// The names that it can have had when it was first read under the present exceptions.
    when_muted: ByProject,
    /// The projects that have been through a settled poll since.
    pinned: Ids,
}

impl Names {
    pub fn forget_muted(&mut self) {
        (self.when_muted, self.pinned) = Default::default();
    }

    /// Takes in the moments from the one that held at a time.
    pub fn observe(&mut self, past: &[Moment], since: Time) {
        let first = past.iter().rposition(|moment| moment.at <= since).unwrap_or(0);
        for (id, name) in past[first..].iter().filter(|moment| moment.was_observed).flat_map(|it| &it.org.projects) {
            self.possibly.entry(id.clone()).or_default().insert(name.clone());
            if !self.pinned.contains(id) {
                self.when_muted.entry(id.clone()).or_default().insert(name.clone());
            }
        }
    }

    /// A settled poll has read a project under this name.
    pub fn settle(&mut self, id: &str, name: &str) {
        self.surely.entry(id.to_owned()).or_default().insert(name.to_owned());
        self.pinned.insert(id.to_owned());
    }

    /// Whether a project of this name is surely under the exceptions, and whether it possibly is.
    pub fn is_muted(&self, id: &str, name: &str) -> [bool; 2] {
        let first_names = self.when_muted.get(id).into_iter().flatten();
        let is_so = |name: &String| name == MUTED_PROJECT;
        let possibly = first_names.clone().any(is_so) || first_names.clone().next().is_none();
        [first_names.clone().all(is_so), possibly].map(|it| it && name == MUTED_PROJECT)
    }

    pub fn is_pinned(&self, id: &str) -> bool {
        self.pinned.contains(id)
    }
}

impl Oracle {
    pub(super) fn check_routing(&self, told: &Told) -> Verdict {
        let (project, is_expected) = (told.text("/data/project/id"), told.data()["expected"].is_string());
        let is_routine = self.alerting.muting.is_some()
            && told.text("/data/principal/kind") == "database_user"
            && !told.text("/type").starts_with("policy.")
            && told.text("/severity") != "critical";
        let [surely, possibly] =
            self.names.is_muted(project, told.text("/data/project/name")).map(|it| it && is_routine);
        let may_be_an_old_name = is_routine && !self.is_calm() && !self.names.is_pinned(project);
        require!(if is_expected { possibly || may_be_an_old_name } else { !surely }, "rule 4: `expected` is wrong");

        let is_filtered_in = |names: &ByProject| {
            told.projects().any(|project| {
                let former = names.get(text(project, "/id")).into_iter().flatten().map(String::as_str);
                former.chain([text(project, "/name")]).any(|name| fits(self.alerting.pager_projects, name))
            })
        };
        let concerns_all = told.projects().next().is_none() && told.data()["principal"].is_null();
        let is_urgent = !is_expected && told.text("/severity") != "info";
        let start = self.open.get(told.text("/data/condition")).filter(|_| told.data()["resolution"].is_string());
        let got_the_start = start.is_some_and(|start| start.webhooks.contains("pager"));
        let [must, may] = [&self.names.surely, &self.names.possibly]
            .map(|names| got_the_start || is_urgent && (concerns_all || is_filtered_in(names)));
        let is_paged = told.webhooks.contains("pager");
        require!(told.webhooks.contains("all") && if is_paged { may } else { !must }, "the webhooks are wrong");
        Ok(())
    }
}
