//! The listings that a change shows to be out of date, although no feed entry need say so.

use crate::judge::change::Change;
use crate::judge::freshness::WantedReads;
use crate::model::{ListingKind, Listings, OrgSnapshot, ScopeId, TeamId, access};

pub fn request(changes: &[Change], snapshot: &OrgSnapshot, listings: &Listings, wanted: &mut WantedReads) {
    for change in changes {
        let mut outdated = still_listing_the_departed(change, snapshot);
        if names_an_unknown_team(change, snapshot) {
            outdated.push((&snapshot.org.scope.id, ListingKind::OrgTeams));
        }
        wanted.require_read_after(listings, outdated, change.period.seen);
    }
}

/// If someone left the organization, the projects' listings that still have them.
fn still_listing_the_departed<'a>(change: &Change, snapshot: &'a OrgSnapshot) -> Vec<(&'a ScopeId, ListingKind)> {
    let org_listing = change.listing.1;
    let mut listings = Vec::new();
    if let (Some(departed), None) = (&change.before, &change.after)
        && org_listing.is_org_level()
    {
        for project in &snapshot.projects {
            for (kind, entries) in &project.entries {
                if kind.source() == org_listing.source() && entries.iter().any(|stored| stored.entry.id == departed.id)
                {
                    listings.push((&project.scope.id, *kind));
                }
            }
        }
    }
    listings
}

fn names_an_unknown_team(change: &Change, snapshot: &OrgSnapshot) -> bool {
    let Some(entry) = &change.after else { return false };
    let is_unknown = |id: &TeamId| access::find_team(&snapshot.org, id).is_none();
    let is_a_team = change.listing.1 == ListingKind::ProjectTeams;
    entry.teams.iter().any(is_unknown) || is_a_team && is_unknown(&TeamId::new(&entry.id))
}
