//! The events about networks, custom roles and settings.

use std::collections::BTreeSet;

use super::{Gist, Interval};
use crate::fake_atlas::Org;
use crate::simulation::oracle::stories::{Deed, Story, actor};
use crate::simulation::oracle::{Ids, text};

impl Interval<'_> {
    /// Networks and custom roles.
    pub(super) fn things(&mut self) {
        let (then, (org, at, watched)) = (self.then.0, self.now);
        let compared = Vec::from_iter(watched.iter().filter(|id| !self.is_first_read(Some(id)) || self.is_new(id)));
        for id in compared.into_iter().filter(|_| !self.config.has_users_only) {
            let story = Story::of_type(&self.entries, id, "NETWORK");
            let blocks = |org: &Org| {
                Ids::from_iter(org.networks.iter().filter(|(own, _)| own == id).map(|(_, block)| block.clone()))
            };
            let (added, removed) = (&blocks(org) - &blocks(then), &blocks(then) - &blocks(org));
            let mut gists = Vec::new();
            for block in &added {
                let severity = if block == "0.0.0.0/0" { "critical" } else { "warning" };
                gists.push(Gist::new("network.added", severity, block).by(story.sole_actor(&[Deed::Added])));
            }
            gists.extend(
                removed
                    .iter()
                    .map(|block| Gist::new("network.removed", "info", block).by(story.sole_actor(&[Deed::Removed]))),
            );
            let visit = Gist::new("access.transient", "warning", "network")
                .in_scope(Some(id))
                .by(story.sole_actor(&[Deed::Added]));
            match &story.0[..] {
                [(Deed::Added, _), (Deed::Removed, _)] if gists.is_empty() => self.required.push(visit),
                _ if story.count(Deed::Added) > added.len() => self.allowed.push(visit),
                _ => {}
            }

            let (story, key) =
                (Story::of_type(&self.entries, id, "MONGODB_ROLE"), (id.clone(), "reporting".to_owned()));
            let (old, new) = (then.custom_roles.get(&key), org.custom_roles.get(&key));
            let seats = self.config.seats(org, &Ids::from([id.clone()]), at);
            let is_held = seats.values().flat_map(|seat| &seat.roles).any(|role| role.starts_with("reporting@"));
            if old != new && (is_held || old.is_some()) {
                let [was_admin, is_admin] = [old, new].map(|roles| roles.is_some_and(|roles| roles.len() > 1));
                let severity = if !is_held || was_admin {
                    "info"
                } else if is_admin {
                    "critical"
                } else {
                    "warning"
                };
                gists.push(Gist::new("role.changed", severity, "").by(story.sole_actor(&[Deed::Added, Deed::Edited])));
            } else if old == new && !story.0.is_empty() {
                let visit =
                    Gist::new("access.transient", "warning", "custom_role").by(story.sole_actor(&[Deed::Edited]));
                self.required.push(visit.in_scope(Some(id)));
            }
            if !self.is_new(id) {
                self.required.extend(gists.into_iter().map(|gist| gist.in_scope(Some(id))));
            }
        }
    }

    /// Settings, and the entries that are told by themselves.
    pub(super) fn security(&mut self) {
        const SWITCHES: [(&str, [&str; 2]); 2] = [
            ("multiFactorAuthRequired", ["ORG_TWO_FACTOR_AUTH_OPTIONAL", "ORG_TWO_FACTOR_AUTH_REQUIRED"]),
            (
                "apiAccessListRequired",
                ["ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED", "ORG_PUBLIC_API_ACCESS_LIST_REQUIRED"],
            ),
        ];
        let watched = self.now.2;
        let in_org = |gist: Gist| Gist { projects: watched.clone(), ..gist };
        // The first entry of each of these types explains a change.
        let mut explaining = BTreeSet::new();
        for (setting, names) in SWITCHES.into_iter().filter(|_| self.config.sees_organization()) {
            let is_on = self.now.0.settings[setting] == true;
            let switches = self.entries.iter().filter(|it| it["eventTypeName"] == names[usize::from(is_on)]);
            let by = Story(switches.map(|it| (Deed::Edited, actor(it))).collect()).sole_actor(&[Deed::Edited]);
            if !self.is_first_read(None) && self.then.0.settings[setting] != is_on {
                self.required.push(in_org(
                    Gist::new("setting.changed", if is_on { "info" } else { "critical" }, setting).by(by),
                ));
                explaining.insert(names[usize::from(is_on)]);
            }
        }
        for entry in &self.entries {
            let (name, project) = (text(entry, "/eventTypeName"), entry["groupId"].as_str());
            let severity = match name {
                _ if explaining.remove(name) => continue,
                _ if SWITCHES.iter().any(|(_, [off, _])| *off == name) || name == "EMPLOYEE_ACCESS_GRANTED" => {
                    "critical"
                }
                _ if SWITCHES.iter().any(|(_, [_, on])| *on == name) => "info",
                _ if name.ends_with("ACCESS_LIST_ENTRY_ADDED") && entry["whitelistEntry"] == "0.0.0.0/0" => "critical",
                _ if name.contains("ACCESS_LIST_ENTRY") => "warning",
                "ROLE_MAPPING_CREATED" | "ORG_SETTINGS_UPDATED" | "PEER_CREATED" => "warning",
                _ => continue,
            };
            let gist = Gist::new("setting.changed", severity, name).by(actor(entry));
            match project {
                None => self.required.push(in_org(gist)),
                Some(id) if watched.contains(id) && (!self.is_first_read(project) || self.is_new(id)) => {
                    self.required.push(gist.in_scope(project));
                }
                Some(_) => {}
            }
        }
    }
}
