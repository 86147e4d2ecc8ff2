//! What the rules about access lists share: they look at every place in which an API key or a service account has
//! roles, and raise one violation for each credential.

use super::Obstruction;
use super::{Case, Description, Inspection, RuleContext};
use crate::model::{
    AccessListRead, AccessListState, Entry, ListingId, ListingKind, Named, PrincipalKind, ScopeSnapshot, Subject,
    access,
};
use crate::sources::credential_access_lists as access_lists;

/// A credential in one place.
pub struct Credential<'a> {
    pub kind: PrincipalKind,
    pub is_privileged: bool,
    /// Its access list, and the read that showed it. None if the list has not been read, or is known to be outdated.
    pub access_list: Option<(&'a Entry, &'a AccessListRead)>,
}

/// What a rule says about one credential.
pub enum Judgement {
    Passed,
    Broken {
        /// The rest of a sentence that begins with the credential's name.
        why: String,
        /// A listing of the organization that the judgement depends on, beside the credential and its access list.
        also_depends_on: Option<ListingKind>,
    },
    Unknown(&'static str),
    /// A later read will settle it.
    UnknownYet(&'static str),
}

pub const NOT_READ_YET: Judgement = Judgement::UnknownYet("the access list has not been read");

pub trait CredentialRule {
    fn judge(&self, context: &RuleContext, credential: &Credential) -> Judgement;
}

const IN_PROJECT: [ListingKind; 2] = [ListingKind::ProjectApiKeys, ListingKind::ProjectServiceAccounts];
const IN_ORGANIZATION: [ListingKind; 2] = [ListingKind::OrgApiKeys, ListingKind::OrgServiceAccounts];

pub fn depends_on(kind: ListingKind) -> bool {
    access_lists::of(kind).is_some() || kind.credential_listing().is_some()
}

/// The keys and accounts that have a role in a project, directly or through an organization role, each with its listing.
pub fn reaching<'a>(context: &RuleContext<'a>, project: &'a ScopeSnapshot) -> Vec<(ListingId, &'a Entry)> {
    let mut credentials = Vec::new();
    for kind in IN_PROJECT {
        credentials.extend(project.entries_of(kind).map(|entry| (context.listing(kind, project), entry)));
    }
    credentials.extend(of_organization(context).into_iter().filter(|(_, entry)| access::reaches_every_project(entry)));
    credentials
}

/// The organization's keys and accounts, each with its listing.
pub fn of_organization<'a>(context: &RuleContext<'a>) -> Vec<(ListingId, &'a Entry)> {
    let mut credentials = Vec::new();
    for kind in IN_ORGANIZATION {
        credentials.extend(context.org.entries_of(kind).map(|entry| (context.org_listing(kind), entry)));
    }
    credentials
}

pub fn in_project(rule: &impl CredentialRule, inspection: &mut Inspection, project: &ScopeSnapshot) {
    let context = inspection.context;
    for (listing, entry) in reaching(&context, project) {
        check(rule, inspection, entry, Some(&project.scope), listing);
    }
}

pub fn in_organization(rule: &impl CredentialRule, inspection: &mut Inspection) {
    let context = inspection.context;
    for (listing, entry) in of_organization(&context) {
        check(rule, inspection, entry, None, listing);
    }
}

/// None if the access lists of such credentials are not read at all. The assessment records that for the whole rule.
fn credential<'a>(context: &RuleContext<'a>, listing: ListingKind, entry: &Entry) -> Option<Credential<'a>> {
    let lists = access_lists::of(listing)?;
    let state = context.listings.get(&context.org.scope.id, lists).filter(|state| state.is_known())?;
    let name = access_lists::name(listing, entry);
    let list = context.org.entries_of(lists).find(|list| list.id == name);
    let read = state.extra.access_lists.get(name).filter(|read| read.shown != AccessListState::Outdated);
    Some(Credential {
        kind: listing.principal()?,
        is_privileged: context.policy.any_privileged(&entry.roles),
        access_list: list.zip(read),
    })
}

fn check(
    rule: &impl CredentialRule,
    inspection: &mut Inspection,
    entry: &Entry,
    project: Option<&Named>,
    listing: ListingId,
) {
    let context = inspection.context;
    let Some(credential) = credential(&context, listing.1, entry) else { return };
    let principal = entry.principal(credential.kind);
    match rule.judge(&context, &credential) {
        Judgement::Passed => {}
        Judgement::Unknown(why) => inspection.cannot_judge(&entry.id, principal.label(), why, Obstruction::NoData),
        Judgement::UnknownYet(why) => inspection.cannot_judge(&entry.id, principal.label(), why, Obstruction::NotYet),
        Judgement::Broken { why, also_depends_on } => {
            let mut basis = vec![listing];
            basis.extend(also_depends_on.map(|kind| context.org_listing(kind)));
            let describe = || {
                let summary = format!("{} {why}", principal.label());
                Description::wherever_it_occurs(summary, Subject::credential(principal, None))
            };
            if let Some(finding) = inspection.report(&entry.id, Case::of(entry, project), basis, describe)
                && credential.is_privileged
            {
                finding.description.subject.add_privileged_roles(context.policy.privileged_among(&entry.roles));
                finding.mark_privileged(context.policy);
            }
        }
    }
}
