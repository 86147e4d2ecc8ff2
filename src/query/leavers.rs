//! Who can still get in although the roster says that they have left, or does not know them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::Result;
use super::assignments::{self, Assignment, Sort};
use super::caveats::Caveat;
use super::view::View;
use crate::config::Config;
use crate::model::{
    Employment, Entry, Listings, Named, NoteKey, Principal, PrincipalKind, Roster, Rule, ScopeId, Time, access, role,
};
use crate::roster::RosterFile;
use crate::settings;
use crate::store::Store;

const MAX_REMARKS: usize = 20;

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
    /// The keys, accounts and database users that they answer for.
    pub owns: Vec<Assignment>,
    /// Why the roster does not say whether they have left.
    pub detail: Option<String>,
}

/// The roster, held against the headcount that the last poll believed if there is a history.
pub async fn roster(file: Arc<RosterFile>, store: Option<&Store>) -> std::result::Result<Arc<Roster>, String> {
    let note = async { store?.read().await.ok()?.note(NoteKey::RosterHeadcount).await.ok()??.parse().ok() };
    file.believed(note.await).await
}

/// Also what the reader should know: how the roster was read, and the database users that resemble a leaver.
pub async fn find(store: &Store, view: &View, config: &Config, roster: &Roster) -> Result<(Vec<Leaver>, Vec<Caveat>)> {
    let held = assignments::all(view, &config.policy).await?;
    let mut leavers = among(store, &held, config, roster, view.at).await?;
    if !leavers.is_empty() {
        let creations = store.read().await?.creations().await?;
        for leaver in &mut leavers {
            let world = view.worlds.iter().filter(|world| world.org.scope.id == leaver.organization.id);
            leaver.created.extend(world.flat_map(|it| access::created_by(&leaver.principal.name, &creations, &it.org)));
        }
    }
    let mut caveats = vec![Caveat::note(&format!("how the roster was read: {}", roster.reading.join("; ")))];
    let doubts = leavers.iter().filter_map(|it| Some((&it.principal.name, it.detail.as_ref()?)));
    caveats.extend(
        doubts
            .take(MAX_REMARKS)
            .map(|(who, why)| Caveat::doubt(&format!("it is unknown whether {who} has left: {why}"))),
    );

    let is_absent = |name: &str| {
        leavers.iter().any(|it| it.roster == Employment::Absent && it.principal.name.split('@').next() == Some(name))
    };
    let unowned = held.iter().filter(|it| it.sort == Sort::DatabaseUser && it.owner.is_none());
    let alike = unowned.filter(|it| roster.resembles_a_leaver(&it.principal.name) || is_absent(&it.principal.name));
    caveats.extend(alike.take(MAX_REMARKS).map(|it| {
        Caveat::note(&format!(
            "{} ({}) is named like someone who has left. If it is theirs, say so in [[owners]]",
            it.principal.label(),
            it.phrase()
        ))
    }));
    Ok((leavers, caveats))
}

/// The privileged first.
pub async fn among(
    store: &Store,
    all: &[Assignment],
    config: &Config,
    roster: &Roster,
    at: Time,
) -> Result<Vec<Leaver>> {
    let (policy, known) = (&config.policy, store.read().await?.known().await?);
    let (muting, none) = (settings::muting(policy, &config.expected), Listings::default());
    let mut people: BTreeMap<_, Vec<&Assignment>> = BTreeMap::new();
    for (held, address) in all.iter().filter_map(|held| Some((held, held.person()?))) {
        people.entry((address, &held.organization.id)).or_default().push(held);
    }
    let leaver = |((address, org), held): ((String, &ScopeId), Vec<&Assignment>)| {
        let (employment, left_at) = Some(roster.look_up(&address)).filter(|it| it.0 != Employment::Active)?;
        let own = held.iter().find(|it| it.owner.is_none()).map(|it| it.principal.clone());
        let principal = own.unwrap_or_else(|| Principal::new(PrincipalKind::User, &address, &address));
        let is_excused = |it: &Assignment, project: Option<&Named>| {
            let names = project.map(|project| known.get(org).unwrap_or(&none).now_and_when_muted(project, muting));
            let places = names.as_ref().map_or([None, None], |[now, then]| [Some(now), Some(then)]);
            let excuses =
                |who: &Entry| places.iter().all(|place| policy.excuses(Rule::Roster, Some(who), None, *place, at));
            [&principal, &it.principal].iter().any(|who| excuses(&Entry::new(&who.id, &who.name)))
        };
        let (excused, open): (Vec<&Assignment>, Vec<&Assignment>) =
            held.iter().partition(|it| match it.reaches.as_slice() {
                [] => is_excused(it, None),
                reaches => reaches.iter().all(|reach| is_excused(it, Some(&reach.project))),
            });
        // An exception for a project also covers the plain membership that comes with it.
        let is_plain = |it: &&Assignment| it.sort == Sort::OrganizationRole && role::is_plain_membership(&it.roles);
        let is_covered = excused.iter().any(|it| it.owner.is_none()) && open.iter().all(is_plain) || open.is_empty();
        let (organization, privileged) = (held.first()?.organization.clone(), open.iter().any(|it| it.privileged));
        let (owns, paths) = open.into_iter().cloned().partition(|it| it.owner.is_some());
        let detail = roster.why_unknown(&address).map(str::to_owned);
        (!is_covered).then(|| Leaver {
            organization,
            principal,
            roster: employment,
            left_at,
            privileged,
            paths,
            created: Vec::new(),
            owns,
            detail,
        })
    };
    let mut leavers: Vec<Leaver> = people.into_iter().filter_map(leaver).collect();
    leavers.sort_by_key(|leaver| !leaver.privileged);
    Ok(leavers)
}
