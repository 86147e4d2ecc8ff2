//! What the rules about access lists share: every place in which a key or a service account has roles, and one
//! violation for each credential.

use super::check::{Case, Description, Inspection, RuleContext};
use crate::model::{
    AccessListRead, Entry, ListShown, ListingId, ListingKind, PrincipalKind, ScopeSnapshot, Subject, access,
};
use crate::sources::credential_access_lists as lists;

/// A credential in one place.
pub struct Credential<'a> {
    pub kind: PrincipalKind,
    pub is_privileged: bool,
    /// Its access list, and the read that showed it. None while that has not been read.
    pub list: Option<(&'a Entry, &'a AccessListRead)>,
}

pub enum Opinion {
    Fine,
    Objection {
        /// The rest of a sentence that begins with its name.
        why: String,
        /// A listing of the organization that has a say beside the credential and its access list.
        also_rests_on: Option<ListingKind>,
    },
    Unknown(&'static str),
    /// A later read will tell.
    UnknownYet(&'static str),
}

pub const NOT_READ_YET: Opinion = Opinion::UnknownYet("the access list has not been read");

pub trait AboutCredentials {
    fn opinion(&self, scene: &RuleContext, credential: &Credential) -> Opinion;
}

pub fn depends_on(kind: ListingKind) -> bool {
    lists::of(kind).is_some() || kind.credential_listing().is_some()
}

pub fn in_project(rule: &impl AboutCredentials, inspection: &mut Inspection, project: &ScopeSnapshot) {
    let scene = inspection.scene;
    for kind in [ListingKind::ProjectApiKeys, ListingKind::ProjectServiceAccounts] {
        for entry in project.of(kind).iter().map(|stored| &stored.entry) {
            let case = Case { who: Some(entry), item: None, project: Some(&project.scope) };
            check(rule, inspection, entry, case, scene.listing(kind, project));
        }
    }
    for kind in [ListingKind::OrgApiKeys, ListingKind::OrgServiceAccounts] {
        for entry in
            scene.org.of(kind).iter().map(|stored| &stored.entry).filter(|it| access::reaches_every_project(it))
        {
            let case = Case { who: Some(entry), item: None, project: Some(&project.scope) };
            check(rule, inspection, entry, case, scene.org_listing(kind));
        }
    }
}

pub fn in_organization(rule: &impl AboutCredentials, inspection: &mut Inspection) {
    let scene = inspection.scene;
    for kind in [ListingKind::OrgApiKeys, ListingKind::OrgServiceAccounts] {
        for entry in scene.org.of(kind).iter().map(|stored| &stored.entry) {
            check(rule, inspection, entry, Case { who: Some(entry), ..Case::default() }, scene.org_listing(kind));
        }
    }
}

fn check(rule: &impl AboutCredentials, inspection: &mut Inspection, entry: &Entry, case: Case, listed_in: ListingId) {
    let (scene, name) = (inspection.scene, lists::name(listed_in.1, entry));
    let (Some(kind), Some(of_lists)) = (listed_in.1.principal(), lists::of(listed_in.1)) else { return };
    let Some(state) = scene.listings.get(&scene.org.scope.id, of_lists).filter(|state| state.is_known()) else {
        return;
    };
    let list = scene.org.of(of_lists).iter().map(|stored| &stored.entry).find(|list| list.id == name);
    let is_privileged = scene.policy.any_privileged(&entry.roles);
    let who = entry.principal(kind);
    match rule.opinion(
        &scene,
        &Credential {
            kind,
            is_privileged,
            list: list.zip(state.extra.access_lists.get(name).filter(|it| it.shown != ListShown::Outdated)),
        },
    ) {
        Opinion::Fine => {}
        Opinion::Unknown(why) => inspection.cannot_judge(&entry.id, who.label(), why),
        Opinion::UnknownYet(why) => inspection.cannot_judge_yet(&entry.id, who.label(), why),
        Opinion::Objection { why, also_rests_on } => {
            let describe = || {
                Description::wherever_it_occurs(
                    format!("{} {why}", who.label()),
                    Subject::credential(who.clone(), None),
                )
            };
            let basis = [listed_in].into_iter().chain(also_rests_on.map(|kind| scene.org_listing(kind))).collect();
            let Some(finding) = inspection.report(&entry.id, case, basis, describe) else { return };
            if is_privileged {
                let privileged = entry.roles.iter().filter(|role| scene.policy.is_privileged(role));
                finding.description.subject.add_privileged_roles(privileged.cloned().collect());
                finding.bears_on_privilege(scene.policy);
            }
        }
    }
}
