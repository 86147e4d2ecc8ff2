//! Who can still get in although the roster says that they have left, or does not know them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::Result;
use super::assignments::{self, Assignment, Sort};
use super::view::View;
use crate::model::{Employment, Entry, Named, NoteKey, Policy, Principal, Roster, Rule, Time, access, role};
use crate::roster::RosterFile;
use crate::store::Store;

#[derive(Clone, Debug, Serialize)]
pub struct Leaver {
    pub organization: Named,
    pub principal: Principal,
    pub roster: Employment,
    /// The end of their last day, where the roster gives it.
    pub left_at: Option<Time>,
    pub privileged: bool,
    pub paths: Vec<Assignment>,
    /// The keys and accounts that they made and that may still exist.
    pub created: Vec<Principal>,
}

/// The roster, held against the headcount that the last poll believed if there is a history.
pub async fn roster(file: Arc<RosterFile>, store: Option<&Store>) -> std::result::Result<Arc<Roster>, String> {
    let note = async { store?.read().await.ok()?.note(NoteKey::RosterHeadcount).await.ok()??.parse().ok() };
    file.believed(note.await).await
}

pub async fn find(store: &Store, view: &View, policy: &Policy, roster: &Roster) -> Result<Vec<Leaver>> {
    let mut leavers = among(&assignments::all(view, policy).await?, policy, roster, view.at);
    if !leavers.is_empty() {
        let creations = store.read().await?.creations().await?;
        for leaver in &mut leavers {
            let world = view.worlds.iter().filter(|world| world.org.scope.id == leaver.organization.id);
            leaver.created.extend(world.flat_map(|it| access::created_by(&leaver.principal.name, &creations, &it.org)));
        }
    }
    Ok(leavers)
}

/// The privileged first.
pub fn among(all: &[Assignment], policy: &Policy, roster: &Roster, at: Time) -> Vec<Leaver> {
    let mut people: BTreeMap<_, Vec<&Assignment>> = BTreeMap::new();
    for held in all.iter().filter(|it| it.is_held_by_a_person()) {
        people.entry((held.principal.identity(), &held.organization.id)).or_default().push(held);
    }
    let leaver = |held: Vec<&Assignment>| {
        let Assignment { organization, principal, .. } = held.first()?;
        let (employment, left_at) = Some(roster.look_up(&principal.name)).filter(|it| it.0 != Employment::Active)?;
        let person = Entry::new(&principal.id, &principal.name);
        let is_excused = |project: Option<&Named>| policy.excuses(Rule::Roster, Some(&person), None, project, at);
        let (excused, paths): (Vec<&Assignment>, Vec<&Assignment>) =
            held.iter().partition(|it| match it.reaches.as_slice() {
                [] => is_excused(None),
                reaches => reaches.iter().all(|reach| is_excused(Some(&reach.project))),
            });
        // An exception for a project also covers the plain membership that comes with it.
        let is_plain = |it: &&Assignment| it.sort == Sort::OrganizationRole && role::is_plain_membership(&it.roles);
        (excused.is_empty() || !paths.iter().all(is_plain)).then(|| Leaver {
            organization: organization.clone(),
            principal: principal.clone(),
            roster: employment,
            left_at,
            privileged: paths.iter().any(|it| it.privileged),
            paths: paths.into_iter().cloned().collect(),
            created: Vec::new(),
        })
    };
    let mut leavers: Vec<Leaver> = people.into_values().filter_map(leaver).collect();
    leavers.sort_by_key(|leaver| !leaver.privileged);
    leavers
}
