//! What can be judged only when all is read: an organization's baseline and policy, and the health of the audit.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;

use super::discover::Discovery;
use super::record::{clear_failures, fail};
use super::round::OrgRound;
use super::{Shared, Tally};
use crate::detect::health::{self, Trouble};
use crate::detect::projects::{self, Census};
use crate::detect::{policy, reconcile};
use crate::model::{Coverage, Event, Kind, ListingKey, Named, ScopeId, Source, Time, World};
use crate::store::{Commit, PollRecord, Result};

impl OrgRound {
    /// One summary for the sources, or newly configured projects, that have now been read for the first time.
    pub async fn baseline(&self, commit: &mut Commit, now: Time) -> Result<Option<Event>> {
        if !self.is_full {
            return Ok(None);
        }
        let org = self.org();
        let read = commit.conn.kinds_read(&org.id).await?;
        let counted = read.iter().filter(|kind| !kind.is_feed() && **kind != Kind::IndirectUsers);
        let all: BTreeSet<Source> = counted.filter_map(|kind| kind.source()).collect();
        let keys: Vec<String> = all.iter().map(|source| format!("baseline:{}:{source}", org.id)).collect();
        let first = commit.mark(&keys).await?;
        let watched = || self.plan.targets.iter().filter(|target| target.is_watched()).map(|target| &target.scope);
        let new =
            watched().filter(|project| self.plan.selection_changed && self.state(&project.id, Kind::Project).is_none());
        let widened =
            !commit.mark(&new.map(|project| format!("baseline:{}", project.id)).collect::<Vec<_>>()).await?.is_empty();
        let sources: Vec<Source> =
            all.into_iter().zip(&keys).filter(|(_, key)| widened || first.contains(*key)).map(|(s, _)| s).collect();
        if sources.is_empty() {
            return Ok(None);
        }
        let (people, invited) = commit.conn.census(Some(&org.id)).await?;
        Ok(Some(projects::baseline(org, watched().cloned().collect(), sources, Census { people, invited }, now)))
    }

    pub async fn judge_policy(&self, commit: &mut Commit, now: Time) -> Result<Vec<Event>> {
        let (rules, org, at) = (&self.round.shared.config.policy, &self.org().id, commit.seq);
        let open = commit.conn.conditions(&policy::condition_prefix(org)).await?;
        if open.is_empty() && !rules.has_rules() {
            return Ok(Vec::new());
        }
        let world = commit.conn.worlds(at, Some(org)).await?.pop().unwrap_or_default();
        let members = commit.conn.filled(org, &world.org, at, None).await?;
        let sign_ins = commit.conn.sign_ins().await?;
        let mut judge = policy::Judge::new(rules, &members, &sign_ins, now);
        for project in &world.projects {
            judge.project(&commit.conn.filled(org, project, at, None).await?);
        }
        let (mut events, ended) = reconcile(open, judge.finish());
        events.extend(ended.into_iter().filter_map(|violated| policy::resolved(violated, &world, now)));
        Ok(events)
    }
}

/// The last commit of a full poll: its record, how discovery went, and what that means for the audit's health.
pub async fn close_poll(shared: &Shared, discoveries: Vec<Discovery>, started: Time, tally: &Tally) -> Result<()> {
    let mut commit = shared.begin().await?;
    let mut events = Vec::new();
    record_discoveries(&mut commit, &discoveries, tally).await?;
    // A credential that was only renamed takes its listings over when its discovery succeeds, so wait for that.
    if discoveries.iter().all(|discovery| discovery.selection.is_some()) {
        let credentials: Vec<&str> = discoveries.iter().map(|discovery| discovery.credential.as_str()).collect();
        for mut state in commit.conn.orphaned_states(&credentials).await?.into_values() {
            if state.key.kind == Kind::Organization {
                let open = commit.conn.conditions(&policy::condition_prefix(&state.key.org)).await?;
                events.extend(
                    open.into_iter().filter_map(|violated| policy::resolved(violated, &World::default(), commit.at)),
                );
            }
            clear_failures(&mut state);
            commit.save(state, &Coverage::Unwatched)?;
        }
        commit.flush().await?;
    }
    events.extend(judge_health(shared, &mut commit).await?);
    let count = |n: usize| i64::try_from(n).unwrap_or(i64::MAX);
    let fresh_until = shared.config.schedule.stale_after(started, commit.at, shared.config.timezone);
    let record = PollRecord {
        started,
        fresh_until,
        read: count(tally.read.load(Relaxed)),
        failed: count(tally.failed.load(Relaxed)),
    };
    shared.finish(commit, events, Some(record), tally).await
}

async fn record_discoveries(commit: &mut Commit, discoveries: &[Discovery], tally: &Tally) -> Result<()> {
    let mut states = commit.conn.states_of_org(&ScopeId::default()).await?;
    let mut done = BTreeSet::new();
    for Discovery { credential, outcomes, selection } in discoveries {
        for (scope, error) in outcomes.iter().filter(|(scope, _)| done.insert(*scope)) {
            let kind = if scope.0 == *credential { Kind::Discovery } else { Kind::Project };
            let key = ListingKey { org: ScopeId::default(), scope: scope.clone(), kind };
            let mut state = states.remove(&key).unwrap_or_else(|| commit.new_listing(key));
            state.credential.clone_from(credential);
            let coverage = match error {
                Some(error) => {
                    let place = if kind == Kind::Discovery { format!("credential {scope}") } else { scope.to_string() };
                    tally.fail(&place, kind, &error.explain(kind));
                    fail(&mut state, error)
                }
                None => {
                    clear_failures(&mut state);
                    Coverage::Read
                }
            };
            commit.save(state, &coverage)?;
        }
        if let Some(selection) = selection {
            commit.set_selection(credential, selection).await?;
        }
    }
    for mut state in states.into_values().filter(|state| state.coverage != Coverage::Unwatched) {
        clear_failures(&mut state);
        commit.save(state, &Coverage::Unwatched)?;
    }
    commit.flush().await
}

async fn judge_health(shared: &Shared, commit: &mut Commit) -> Result<Vec<Event>> {
    let failing = commit.conn.failing_states().await?;
    let mut names: HashMap<ScopeId, Named> = HashMap::new();
    if !failing.is_empty() {
        names.extend(commit.conn.scope_names(None).await?.into_iter().map(|(_, named)| (named.id.clone(), named)));
    }
    let named = |id: &ScopeId| names.get(id).cloned().unwrap_or_else(|| Named::unnamed(id));
    let mut troubles: BTreeMap<String, Vec<Trouble>> = BTreeMap::new();
    for state in failing.into_values() {
        let (ListingKey { org, scope, kind }, Coverage::Failed { cause, reason }) = (state.key, state.coverage) else {
            continue;
        };
        let project = (!kind.is_org_level() && kind != Kind::Discovery).then(|| named(&scope));
        let trouble =
            Trouble { kind, organization: names.get(&org).cloned(), project, cause, reason, alarm: state.alarm };
        troubles.entry(state.credential).or_default().push(trouble);
    }
    let mut holding = Vec::new();
    for org in &shared.config.organizations {
        let events = health::failing(&org.name, &troubles.remove(&org.name).unwrap_or_default(), commit.at);
        holding.extend(events.into_iter().map(|event| super::link(event, org)));
    }
    let (mut events, ended) = reconcile(commit.conn.conditions("audit:").await?, holding);
    events.extend(ended.into_iter().map(|failing| health::recovered(failing, commit.at)));
    Ok(events)
}
