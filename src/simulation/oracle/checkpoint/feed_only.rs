//! Checks that changes which leave the listed access as it was are reported: security entries, passwords and secrets.

use crate::fake_atlas::{Kind, Member};
use crate::simulation::oracle::feed::{self, MAX_ENTRY_AGE};
use crate::simulation::oracle::{CheckResult, Oracle, ProjectIds, require};
use crate::simulation::world::{FeedEntry, Snapshot, World};

/// Each feed entry of these types is reported as a `setting.changed`.
const SECURITY_ENTRY_TYPES: [&str; 4] =
    ["ROLE_MAPPING_CREATED", "ORG_SETTINGS_UPDATED", "EMPLOYEE_ACCESS_GRANTED", "PEER_CREATED"];

impl Oracle {
    pub(super) fn check_feed_only_changes_are_reported(&self, world: &World, watched: &ProjectIds) -> CheckResult {
        let Some(checkpoint) = self.comparable_checkpoint() else {
            return Ok(());
        };
        if world.now() - checkpoint.at >= MAX_ENTRY_AGE {
            return Ok(());
        }

        let snapshots = self.snapshots_since_checkpoint(world);
        let watched_throughout = watched & &checkpoint.watched.surely;
        let readable_entries: Vec<&FeedEntry> = feed::entries(&snapshots[1..])
            .filter(|entry| !entry.is_lost() && self.config().can_read_feed_of(entry))
            .filter(|entry| entry.project_id().is_none_or(|id| watched_throughout.contains(id)))
            .collect();

        self.check_security_entries_are_reported(&readable_entries)?;
        self.check_passwords_are_reported(snapshots, &readable_entries)?;
        self.check_secret_is_reported(snapshots)
    }

    fn check_security_entries_are_reported(&self, entries: &[&FeedEntry]) -> CheckResult {
        let events = self.events_since_checkpoint();
        for type_name in SECURITY_ENTRY_TYPES {
            let occurrences = entries.iter().filter(|entry| entry.type_name() == type_name).count();
            let reports = events.iter().filter(|event| event.text("/data/setting/name") == type_name).count();
            require!(reports >= occurrences, "rule 6: {type_name} was not reported");
        }
        Ok(())
    }

    /// A database user that has a feed entry, but has looked the same throughout, must have a new password.
    fn check_passwords_are_reported(&self, snapshots: &[Snapshot], entries: &[&FeedEntry]) -> CheckResult {
        for (name, user) in snapshots[0].org.all(Kind::DatabaseUser).filter(|(_, user)| !user.roles.is_empty()) {
            let key = (Kind::DatabaseUser, name.to_owned());
            let is_unchanged = snapshots
                .iter()
                .all(|snapshot| snapshot.org.members.get(&key).is_some_and(|later| is_listed_alike(user, later)));
            let has_entry = entries.iter().any(|entry| entry.is_about_database_user(name));

            if has_entry && is_unchanged {
                let mut events = self.events_since_checkpoint().iter();
                let is_reported =
                    events.any(|event| event.is("member.credential_changed") && event.principal_name() == name);
                require!(is_reported, "rule 6: the password of {name} was not reported");
            }
        }
        Ok(())
    }

    fn check_secret_is_reported(&self, snapshots: &[Snapshot]) -> CheckResult {
        if self.config().can_read_organization()
            && let Some(old) = service_account(&snapshots[0])
            && let Some(new) = service_account(snapshots.last().unwrap())
            && old.id == new.id
            && old.secrets.len() < new.secrets.len()
        {
            let is_reported = self.events_since_checkpoint().iter().any(|event| event.is("member.credential_changed"));
            require!(is_reported, "the new secret was not reported");
        }
        Ok(())
    }
}

/// Whether Atlas lists two versions of a database user in the same way.
fn is_listed_alike(old: &Member, new: &Member) -> bool {
    old.roles == new.roles
        && old.clusters == new.clusters
        && old.expires == new.expires
        && old.description == new.description
}

/// A history has at most one service account.
fn service_account(snapshot: &Snapshot) -> Option<&Member> {
    snapshot.org.all(Kind::Account).next().map(|(_, account)| account)
}
