//! What was done to one thing between two polls, and by whom, as the manual says that it is to be read.

use serde_json::Value;

use super::text;
use super::truth::SeatKey;
use crate::fake_atlas::Kind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deed {
    Invited,
    Added,
    Edited,
    Removed,
    /// From the organization, and so from this project or team.
    Departed,
    JoinedTeam,
    LeftTeam,
    GotSecret,
}

/// Oldest first, each with who did it.
#[derive(Clone, Default)]
pub struct Story(pub Vec<(Deed, String)>);

pub fn actor(entry: &Value) -> String {
    let name = [text(entry, "/username"), text(entry, "/publicKey")].concat();
    if entry["isGlobalAdmin"] == true { "MongoDB staff".to_owned() } else { name }
}

fn deed(entry: &Value) -> Deed {
    let name = text(entry, "/eventTypeName");
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    match name {
        "JOINED_TEAM" => Deed::JoinedTeam,
        "REMOVED_FROM_TEAM" => Deed::LeftTeam,
        "SERVICE_ACCOUNT_SECRET_ADDED" => Deed::GotSecret,
        _ if has(&["INVITED"]) => Deed::Invited,
        _ if has(&["REMOVED", "DELETED"]) => Deed::Removed,
        _ if has(&["CHANGED", "MODIFIED", "UPDATED"]) => Deed::Edited,
        _ => Deed::Added,
    }
}

impl Story {
    pub fn of_seat(entries: &[&Value], key: &SeatKey) -> Self {
        let field = match key.kind {
            Kind::User => "targetUsername",
            Kind::Key => "targetPublicKey",
            Kind::Account => "clientId",
            Kind::DatabaseUser => "dbUserUsername",
            Kind::Team => "teamId",
        };
        let part = |entry: &&&Value| match entry["groupId"].as_str() {
            project if project == key.project.as_deref() => Some((deed(entry), actor(entry))),
            None if deed(entry) == Deed::Removed && key.kind != Kind::Team => Some((Deed::Departed, actor(entry))),
            _ => None,
        };
        Self(
            entries
                .iter()
                .filter(|entry| entry[field] == key.name && entry["whitelistEntry"].is_null())
                .filter_map(|entry| part(&entry))
                .collect(),
        )
    }

    /// Of the entries in a project whose type starts in some way.
    pub fn of_type(entries: &[&Value], project: &str, start: &str) -> Self {
        let is_its = |it: &&&Value| it["groupId"] == project && text(it, "/eventTypeName").starts_with(start);
        Self(entries.iter().filter(is_its).map(|entry| (deed(entry), actor(entry))).collect())
    }

    pub fn only(&self, deeds: &[Deed]) -> Self {
        Self(self.0.iter().filter(|(deed, _)| deeds.contains(deed)).cloned().collect())
    }

    pub fn count(&self, deed: Deed) -> usize {
        self.only(&[deed]).0.len()
    }

    /// Who did all of these deeds. Empty if there are none, or several did.
    pub fn sole_actor(&self, deeds: &[Deed]) -> String {
        let all = self.only(deeds).0;
        all.first()
            .filter(|(_, first)| all.iter().all(|(_, name)| name == first))
            .map(|it| it.1.clone())
            .unwrap_or_default()
    }

    /// For each stay that began and ended within the story: who let them in. An acceptance counts before an invitation.
    pub fn stays(&self) -> Vec<String> {
        let (mut stays, mut arrivals) = (Vec::new(), Vec::<&(Deed, String)>::new());
        for part @ (deed, _) in &self.0 {
            match deed {
                Deed::Invited | Deed::Added => arrivals.push(part),
                Deed::Removed | Deed::Departed => {
                    let arrival = arrivals.iter().find(|(deed, _)| *deed == Deed::Added).or(arrivals.first());
                    stays.extend(arrival.map(|(_, actor)| actor.clone()));
                    arrivals.clear();
                }
                _ => {}
            }
        }
        stays
    }
}
