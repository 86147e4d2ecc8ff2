//! Finds the people who still have access although the roster says that they have left, or does not list them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::Result;
use super::assignments::{self, Assignment, AssignmentKind};
use super::caveats::Caveat;
use super::view::View;
use crate::config::Config;
use crate::model::{
    Employment, Entry, Listings, Named, NoteKey, Principal, PrincipalKind, Roster, Rule, ScopeId, Time, access, role,
};
use crate::roster::RosterFile;
use crate::rules::Policy;
use crate::settings;
use crate::store::Store;

/// The limit on each kind of caveat that names one person or database user.
const MAX_REMARKS: usize = 20;

/// One such person in one organization.
#[derive(Clone, Debug, Serialize)]
pub struct Leaver {
    pub organization: Named,
    pub principal: Principal,
    pub roster: Employment,
    /// The end of their last day, where the roster gives it.
    pub left_at: Option<Time>,
    pub privileged: bool,
    /// The access that they hold themselves.
    pub paths: Vec<Assignment>,
    /// The keys and accounts that they created and that may still exist.
    pub created: Vec<Principal>,
    /// The keys, accounts and database users that they own.
    pub owns: Vec<Assignment>,
    /// Why the roster does not say whether they have left.
    pub detail: Option<String>,
}

/// Reads the roster. If there is a history, its headcount is checked against the one that the last poll accepted.
pub async fn roster(file: Arc<RosterFile>, store: Option<&Store>) -> std::result::Result<Arc<Roster>, String> {
    let last_headcount = match store {
        Some(store) => last_headcount(store).await,
        None => None,
    };
    file.read_trusted(last_headcount).await
}

/// Returns None if no headcount is stored, or if it cannot be read.
async fn last_headcount(store: &Store) -> Option<usize> {
    let mut conn = store.read().await.ok()?;
    let note = conn.note(NoteKey::RosterHeadcount).await.ok()?;
    note?.parse().ok()
}

/// Returns the leavers in a view. The caveats say how the roster was read, whose employment is unknown, and which
/// database users are named like a leaver.
pub async fn find(store: &Store, view: &View, config: &Config, roster: &Roster) -> Result<(Vec<Leaver>, Vec<Caveat>)> {
    let assignments = assignments::all(view, &config.policy).await?;
    let mut leavers = among(store, &assignments, config, roster, view.at).await?;
    add_created_credentials(store, view, &mut leavers).await?;

    let mut caveats = vec![Caveat::note(&format!("how the roster was read: {}", roster.parse_summary.join("; ")))];
    caveats.extend(leavers.iter().filter_map(unknown_employment_caveat).take(MAX_REMARKS));

    let lookalikes = assignments.iter().filter(|assignment| is_named_like_a_leaver(assignment, roster, &leavers));
    for database_user in lookalikes.take(MAX_REMARKS) {
        caveats.push(Caveat::note(&format!(
            "{} ({}) is named like someone who has left. If it is theirs, say so in [[owners]]",
            database_user.principal.label(),
            database_user.phrase()
        )));
    }
    Ok((leavers, caveats))
}

async fn add_created_credentials(store: &Store, view: &View, leavers: &mut [Leaver]) -> Result<()> {
    if leavers.is_empty() {
        return Ok(());
    }

    let creations = store.read().await?.creations().await?;
    for leaver in leavers {
        for snapshot in &view.org_snapshots {
            if snapshot.org.scope.id == leaver.organization.id {
                leaver.created.extend(access::created_by(&leaver.principal.name, &creations, &snapshot.org));
            }
        }
    }
    Ok(())
}

fn unknown_employment_caveat(leaver: &Leaver) -> Option<Caveat> {
    let reason = leaver.detail.as_ref()?;
    Some(Caveat::doubt(&format!("it is unknown whether {} has left: {reason}", leaver.principal.name)))
}

/// Whether this is a database user without an owner whose name resembles that of someone who has left, or is the part
/// before the @ of an address that the roster lacks.
fn is_named_like_a_leaver(assignment: &Assignment, roster: &Roster, leavers: &[Leaver]) -> bool {
    if assignment.sort != AssignmentKind::DatabaseUser || assignment.owner.is_some() {
        return false;
    }

    let name = assignment.principal.name.as_str();
    let mut absent = leavers.iter().filter(|leaver| leaver.roster == Employment::Absent);
    roster.resembles_a_leaver(name) || absent.any(|leaver| leaver.principal.name.split('@').next() == Some(name))
}

/// Returns the leavers among those who hold or own `assignments`, with the privileged first. `created` is left empty.
pub async fn among(
    store: &Store,
    assignments: &[Assignment],
    config: &Config,
    roster: &Roster,
    at: Time,
) -> Result<Vec<Leaver>> {
    let known_orgs = store.read().await?.known().await?;
    let muting = settings::muting(&config.policy, &config.expected);
    let no_listings = Listings::default();

    let mut by_person: BTreeMap<(String, &ScopeId), Vec<&Assignment>> = BTreeMap::new();
    for assignment in assignments {
        if let Some(address) = assignment.person() {
            by_person.entry((address, &assignment.organization.id)).or_default().push(assignment);
        }
    }

    let mut leavers = Vec::new();
    for ((address, org_id), held) in by_person {
        let listings = known_orgs.get(org_id).unwrap_or(&no_listings);
        let exceptions = Exceptions { policy: &config.policy, listings, muting, at };
        leavers.extend(check_person(&address, &held, roster, &exceptions));
    }
    leavers.sort_by_key(|leaver| !leaver.privileged);
    Ok(leavers)
}

/// `held` is what the person holds or owns in one organization. Returns None if they are still employed, or if
/// exceptions cover their access.
fn check_person(address: &str, held: &[&Assignment], roster: &Roster, exceptions: &Exceptions) -> Option<Leaver> {
    let (employment, left_at) = roster.look_up(address);
    if employment == Employment::Active {
        return None;
    }

    // Someone who only owns credentials has no user in Atlas.
    let principal = match held.iter().find(|assignment| assignment.owner.is_none()) {
        Some(assignment) => assignment.principal.clone(),
        None => Principal::new(PrincipalKind::User, address, address),
    };

    let (excepted, remaining): (Vec<&Assignment>, Vec<&Assignment>) =
        held.iter().partition(|assignment| exceptions.cover(&principal, assignment));
    // An exception for a project also covers the plain membership of the organization that comes with it.
    let is_own_access_excepted = excepted.iter().any(|assignment| assignment.owner.is_none());
    let only_membership_remains = remaining.iter().all(|assignment| is_plain_membership(assignment));
    if remaining.is_empty() || (is_own_access_excepted && only_membership_remains) {
        return None;
    }

    let privileged = remaining.iter().any(|assignment| assignment.privileged);
    let (owns, paths) = remaining.into_iter().cloned().partition(|assignment| assignment.owner.is_some());
    Some(Leaver {
        organization: held.first()?.organization.clone(),
        principal,
        roster: employment,
        left_at,
        privileged,
        paths,
        created: Vec::new(),
        owns,
        detail: roster.why_unknown(address).map(str::to_owned),
    })
}

fn is_plain_membership(assignment: &Assignment) -> bool {
    assignment.sort == AssignmentKind::OrganizationRole && role::is_plain_membership(&assignment.roles)
}

/// The policy's exceptions to the rule `roster`, as they apply to one organization at one time.
struct Exceptions<'a> {
    policy: &'a Policy,
    listings: &'a Listings,
    /// The fingerprint from `settings::muting`.
    muting: Option<i64>,
    at: Time,
}

impl Exceptions<'_> {
    /// Whether the assignment is excepted in every project that it reaches, or in the organization if it reaches none.
    /// An exception may name either the person or the credential that they own.
    fn cover(&self, person: &Principal, assignment: &Assignment) -> bool {
        let is_excepted_in = |project| self.cover_in(person, project) || self.cover_in(&assignment.principal, project);
        if assignment.reaches.is_empty() {
            return is_excepted_in(None);
        }
        assignment.reaches.iter().all(|reach| is_excepted_in(Some(&reach.project)))
    }

    fn cover_in(&self, principal: &Principal, project: Option<&Named>) -> bool {
        let holder = Entry::new(&principal.id, &principal.name);
        let Some(project) = project else {
            return self.policy.excuses(Rule::Roster, Some(&holder), None, None, self.at);
        };

        // The exception must also match the name that the project had when it was written, so a rename mutes nothing.
        let names = self.listings.names_for_muting(project, self.muting);
        names.iter().all(|project| self.policy.excuses(Rule::Roster, Some(&holder), None, Some(project), self.at))
    }
}
