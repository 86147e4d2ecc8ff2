//! Works out what limits an answer: what the audit could not see or judge, and how old its data is.
//!
//! Every command, page, download and sheet gets its caveats from `of`, by saying what its question depends on.

use std::collections::{BTreeMap, BTreeSet};

use super::Result;
use super::coverage::{self, UnreadGroup};
use crate::model::{CommitSeq, Coverage, ListingKey, ListingKind, Named, OrgSnapshot, Source, Time, text};
use crate::rules::{Limit, LimitEffect};
use crate::store::Conn;

/// Something that the reader must know to trust an answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Caveat {
    pub weight: Weight,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    /// It helps to read the answer.
    Remark,
    /// The answer is right about what the audit reads, but that is not all that the question covers.
    Narrower,
    /// The answer may be wrong.
    Doubt,
}

impl Caveat {
    fn new(weight: Weight, text: &str) -> Self {
        Self { weight, text: text::one_line(text) }
    }

    pub fn doubt(text: &str) -> Self {
        Self::new(Weight::Doubt, text)
    }

    /// For an organization whose working state this version cannot use, as in a database of format 1.
    pub fn not_judged(org: &Named) -> Self {
        Self::doubt(&format!("{} cannot be judged until this version has polled it; run `atlas-audit poll`", org.name))
    }

    pub fn narrower(text: &str) -> Self {
        Self::new(Weight::Narrower, text)
    }

    pub fn note(text: &str) -> Self {
        Self::new(Weight::Remark, text)
    }

    pub fn is_doubt(&self) -> bool {
        self.weight == Weight::Doubt
    }
}

pub fn is_in_doubt(caveats: &[Caveat]) -> bool {
    caveats.iter().any(Caveat::is_doubt)
}

/// Whether the answer is right, but about less than the question covers.
pub fn is_narrower(caveats: &[Caveat]) -> bool {
    caveats.iter().map(|caveat| caveat.weight).max() == Some(Weight::Narrower)
}

/// What to say about an answer without rows. `all_clear` is said only if nothing limits the answer.
pub fn empty_message<'a>(caveats: &[Caveat], all_clear: &'a str) -> &'a str {
    match caveats.iter().map(|caveat| caveat.weight).max() {
        None | Some(Weight::Remark) => all_clear,
        Some(Weight::Narrower) => "Nothing was found in what could be checked, which is not everything.",
        Some(Weight::Doubt) => "Nothing is known, which is not the same as nothing being there.",
    }
}

/// What the answer to a question depends on.
pub struct Dependencies<'a> {
    pub commit: CommitSeq,
    /// The time that the question is about.
    pub at: Time,
    /// The organizations in question, each with its projects in question.
    pub scopes: &'a [OrgSnapshot],
    /// Whether the question is about those projects alone, so that one which is missing from the audit cannot matter.
    pub is_of_selected_projects: bool,
    pub listings: &'a (dyn Fn(ListingKind) -> bool + Sync),
    /// What the rules in question could not judge.
    pub rule_limits: &'a [Limit],
}

impl Dependencies<'_> {
    fn includes(&self, key: &ListingKey) -> bool {
        let names_a_scope =
            matches!(key.kind, ListingKind::Discovery | ListingKind::Organization | ListingKind::Project);
        let is_in_question = !self.is_of_selected_projects
            || self.scopes.iter().flat_map(OrgSnapshot::scopes).any(|scope| scope.scope.id == key.scope);
        is_in_question && (names_a_scope || (self.listings)(key.kind))
    }
}

pub async fn of(conn: &mut Conn, dependencies: &Dependencies<'_>) -> Result<Vec<Caveat>> {
    let Dependencies { commit, at, .. } = *dependencies;
    let unread = coverage::unread(conn, commit, commit, false, |key| dependencies.includes(key)).await?;
    let mut caveats: Vec<Caveat> = unread.iter().map(unread_caveat).collect();

    match conn.last_poll(commit).await? {
        Some(poll) if poll.is_fresh(at) => {}
        Some(poll) => caveats.push(Caveat::doubt(&format!(
            "blind spot: no poll ran in the {} after {}, so the answer is stale and later changes are unknown",
            text::span(at - poll.at),
            text::time(poll.at)
        ))),
        None => caveats.push(Caveat::doubt("the first poll had not finished, so projects may be missing")),
    }

    // A rule's limits already name the sources that it lacks.
    if dependencies.rule_limits.is_empty() {
        caveats.extend(switched_off(dependencies));
    }
    caveats.extend(unjudged(dependencies.rule_limits));
    Ok(caveats)
}

/// Names the sources that the question depends on, and that the audit was not reading.
fn switched_off(dependencies: &Dependencies) -> Vec<Caveat> {
    let mut sources = BTreeSet::new();
    for organization in dependencies.scopes {
        for scope in organization.scopes() {
            for kind in ListingKind::at_level(scope.scope.id == organization.org.scope.id) {
                let is_watched = scope.coverage.get(&kind).is_some_and(Coverage::is_watched);
                if !is_watched && !kind.is_fallback() && (dependencies.listings)(kind) {
                    sources.extend(kind.source());
                }
            }
        }
    }

    let mut caveats = Vec::new();
    if sources.contains(&Source::OrgUsers) && sources.remove(&Source::Teams) {
        sources.remove(&Source::OrgUsers);
        caveats.push(Caveat::narrower(
            "org_users or teams is not among `sources`, so access through teams and organization roles is unknown",
        ));
    }
    if !sources.is_empty() {
        let labels: BTreeSet<String> = sources.iter().map(Source::to_string).collect();
        let text = format!("not among `sources`, or not read yet, and so unknown: {}", text::list(&labels, usize::MAX));
        caveats.push(Caveat::new(weight_of_missing(&labels), &text));
    }
    caveats
}

/// Only owners may read legacy invitations, and Atlas is retiring them, so nearly every audit goes without them. That
/// is said, but does not keep an empty answer from being an all-clear.
fn weight_of_missing(sources: &BTreeSet<String>) -> Weight {
    let legacy_invitations = Source::LegacyInvitations.to_string();
    if sources.iter().all(|source| *source == legacy_invitations) { Weight::Remark } else { Weight::Narrower }
}

/// One caveat for each limit, which names all the rules that it applies to.
fn unjudged(limits: &[Limit]) -> Vec<Caveat> {
    let mut rules_by_limit: BTreeMap<(bool, &str), Vec<String>> = BTreeMap::new();
    for limit in limits {
        let is_narrower = limit.effect == LimitEffect::Narrower;
        rules_by_limit.entry((is_narrower, &limit.text)).or_default().push(limit.rule.to_string());
    }

    let mut caveats = Vec::new();
    for ((is_narrower, limit), rules) in rules_by_limit {
        let weight = if is_narrower { Weight::Narrower } else { Weight::Doubt };
        caveats.push(Caveat::new(weight, &format!("not judged by {}: {limit}", text::list(rules, usize::MAX))));
    }
    caveats
}

fn unread_caveat(unread: &UnreadGroup) -> Caveat {
    let what = unread.what(3);
    if !unread.is_blind {
        let text = format!("gap: the credential may not read {what}, so access of that kind is unknown");
        return Caveat::new(weight_of_missing(&unread.sources), &text);
    }

    let since = text::time(unread.from);
    let reason = &unread.reason;
    Caveat::doubt(&format!(
        "blind spot: {what} could not be read since {since}, so the answer is uncertain and shows what was last seen. {reason}"
    ))
}

/// Returns a caveat that names the projects which the config left out at `commit`, and which could matter to a query
/// about the principal with these `names`.
///
/// A project that was watched afterwards always matters. One that was never watched again matters if the principal
/// could reach it when it was last read, unless `has_left` says that they have left its organization.
pub async fn unwatched(
    conn: &mut Conn,
    commit: CommitSeq,
    names: &[String],
    has_left: impl Fn(&ListingKey) -> bool,
) -> Result<Option<Caveat>> {
    let mut project_ids = Vec::new();
    for period in conn.unwatched(Some(ListingKind::Project)).await? {
        if period.project_did_not_exist || !period.holds_at(commit) {
            continue;
        }
        if let Some((first_unwatched, _)) = period.from
            && period.until.is_none()
        {
            let last_watched = CommitSeq(first_unwatched.0 - 1);
            if has_left(&period.key) || !conn.reached(&period.key, last_watched, names).await? {
                continue;
            }
        }
        project_ids.push(period.key.scope);
    }
    if project_ids.is_empty() {
        return Ok(None);
    }

    let scope_names = coverage::scope_names(conn).await?;
    let projects = text::list(project_ids.iter().map(|id| scope_names.get(id).unwrap_or(&id.0)), 5);
    Ok(Some(Caveat::doubt(&format!("the audit was not watching {projects} at that time, so access there is unknown"))))
}
