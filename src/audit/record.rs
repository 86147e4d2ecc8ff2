//! Commits what was read, with its events and their deliveries, in one transaction.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::Instant;

use super::read::{Bundle, News, Reading, Verdict};
use super::round::OrgRound;
use crate::atlas::AtlasError;
use crate::detect::transition::Finding;
use crate::detect::{Once, explain, health, projects};
use crate::model::{Cause, Coverage, Event, Kind, ScopeId, Time};
use crate::store::{Commit, ListingState, Result};

/// Keeps the rows that are buffered within one transaction few.
const SCOPES_AT_ONCE: usize = 50;

/// The bundles that have arrived since the last commit.
#[derive(Default)]
pub struct Wave {
    pub bundles: Vec<Bundle>,
    sign_ins: HashMap<String, Time>,
    /// Entries held for a first read.
    pub rows: usize,
    /// When the first change arrived.
    pub changed_at: Option<Instant>,
}

impl Wave {
    pub fn add(&mut self, mut bundle: Bundle) {
        for (_, sign_ins) in bundle.readings.iter_mut().filter_map(|reading| reading.sign_ins.as_mut()) {
            self.sign_ins.extend(std::mem::take(sign_ins));
        }
        self.rows += bundle.first_rows();
        if bundle.has_changes() {
            self.changed_at.get_or_insert_with(Instant::now);
        }
        self.bundles.push(bundle);
    }
}

/// Notes one more failed poll on a listing, and gives its coverage.
pub fn fail(state: &mut ListingState, error: &AtlasError) -> Coverage {
    state.failures += 1;
    state.alarm = health::alarm(state.alarm, state.failures, error.cause());
    Coverage::Failed { cause: error.cause(), reason: error.explain(state.key.kind) }
}

pub fn clear_failures(state: &mut ListingState) {
    (state.failures, state.alarm) = (0, None);
}

impl OrgRound {
    /// `last` adds what has to wait for the whole organization: the baseline and the policy.
    pub async fn record(&self, mut wave: Wave, last: bool) -> Result<()> {
        wave.bundles.sort_by_cached_key(|bundle| (bundle.scope.id != self.org().id, bundle.scope.name.to_lowercase()));
        let evidence = self.gather_evidence(&wave.bundles).await;
        let mut commit = self.round.shared.begin().await?;
        commit.note_sign_ins(&wave.sign_ins).await?;
        let findings = self.apply(&mut commit, &mut wave.bundles).await?;
        let now = self.round.watcher.client.now();

        let mut events = self.project_news(&mut commit, &wave.bundles, now).await?;
        events.extend(self.explain(&mut commit, findings, now).await?);
        evidence.attribute(&mut commit, &mut events).await?;
        let secret = wave.bundles.iter().find_map(|bundle| bundle.own_secret.as_ref());
        events.extend(
            once(
                &mut commit,
                Vec::from_iter(secret.and_then(|secret| health::credential_expiring(self.org(), secret, now))),
            )
            .await?,
        );
        if last {
            events.splice(..0, self.baseline(&mut commit, now).await?);
            events.extend(self.judge_policy(&mut commit, now).await?);
        }
        self.finish(commit, events).await
    }

    pub async fn finish(&self, commit: Commit, events: Vec<Event>) -> Result<()> {
        let events = events.into_iter().map(|event| super::link(event, &self.round.watcher.org)).collect();
        self.round.shared.finish(commit, events, None, &self.round.tally).await
    }

    /// Writes the bundles' entries and coverage, and returns the findings of those that counted.
    pub async fn apply(&self, commit: &mut Commit, bundles: &mut [Bundle]) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        for bundles in bundles.chunks_mut(SCOPES_AT_ONCE) {
            findings.append(&mut self.apply_some(commit, bundles).await?);
        }
        Ok(findings)
    }

    async fn apply_some(&self, commit: &mut Commit, bundles: &mut [Bundle]) -> Result<Vec<Finding>> {
        let scopes: Vec<&ScopeId> = bundles.iter().map(|bundle| &bundle.scope.id).collect();
        let mut states = commit.conn.states_of_scopes(&self.org().id, &scopes).await?;
        let mut findings = Vec::new();
        for bundle in bundles {
            for mut reading in std::mem::take(&mut bundle.readings) {
                let key = self.key(&bundle.scope.id, reading.kind);
                let state = states.remove(&key);
                if state.as_ref().is_some_and(|state| !self.may_speak(state, &reading)) {
                    bundle.news = bundle.news.filter(|_| reading.kind != Kind::Project);
                    continue;
                }
                let mut state = state.unwrap_or_else(|| commit.new_listing(key));
                let coverage = self.advance(&mut state, &reading, bundle, commit.at);
                if let Some(update) = reading.update {
                    state.digest = Some(update.digest);
                    commit.change_entries(&state, update.closed, update.opened);
                }
                findings.append(&mut reading.findings);
                commit.save(state, &coverage)?;
            }
        }
        commit.flush().await?;
        Ok(findings)
    }

    fn may_speak(&self, state: &ListingState, reading: &Reading) -> bool {
        let read = matches!(reading.verdict, Verdict::Read(_));
        let taken = self.round.shared.belongs_to_another(state, &self.round.watcher.org)
            && (state.coverage == Coverage::Read || !read);
        let overtaken = reading.update.as_ref().is_some_and(|update| update.based_on != state.digest);
        // Only a full poll may call a listing blind.
        let hasty = !self.is_full && matches!(reading.verdict, Verdict::Failed(_));
        !(taken || overtaken || hasty)
    }

    /// Moves a listing's working state on, and gives its new coverage.
    fn advance(&self, state: &mut ListingState, reading: &Reading, bundle: &Bundle, now: Time) -> Coverage {
        let kind = reading.kind;
        state.credential.clone_from(&self.round.watcher.org.name);
        state.sign_ins = reading.sign_ins.as_ref().map(|(digest, _)| *digest).or(state.sign_ins);
        let coverage = match &reading.verdict {
            Verdict::Skipped => return state.coverage.clone(),
            Verdict::Read(window) => {
                self.round.tally.read.fetch_add(usize::from(kind.source().is_some()), Relaxed);
                state.first_read.get_or_insert(window.from);
                state.last_read = Some(window.from);
                Coverage::Read
            }
            Verdict::Unwatched => {
                // These start again from silence. Anything else resumes with what changed in the meantime.
                if kind == Kind::IndirectUsers || bundle.news == Some(News::Deleted) {
                    state.digest = None;
                }
                Coverage::Unwatched
            }
            Verdict::Failed(error) if self.is_gap(state, error) => {
                state.last_asked = Some(now).filter(|_| error.cause() != Cause::Unavailable).or(state.last_asked);
                Coverage::Gap { reason: error.explain(kind) }
            }
            Verdict::Failed(error) => {
                self.round.tally.fail(&bundle.scope.name, kind, &error.explain(kind));
                if bundle.news == Some(News::Appeared) {
                    // project.added could not name these members, so each is told when first read.
                    state.digest.get_or_insert(0);
                }
                return fail(state, error);
            }
        };
        clear_failures(state);
        coverage
    }

    fn is_gap(&self, state: &ListingState, error: &AtlasError) -> bool {
        let optional = state.key.kind.source().is_some_and(|source| !self.round.watcher.org.requires(source));
        let never_allowed = state.first_read.is_none() && matches!(error.cause(), Cause::Denied | Cause::Missing);
        let retired = state.key.kind == Kind::LegacyInvitations && error.status() == Some(410);
        optional && (never_allowed || retired || matches!(state.coverage, Coverage::Gap { .. }))
    }

    async fn explain(&self, commit: &mut Commit, mut findings: Vec<Finding>, now: Time) -> Result<Vec<Event>> {
        let mut untold =
            commit.mark(&findings.iter().filter_map(|finding| finding.once.as_deref()).collect::<Vec<_>>()).await?;
        findings.retain(|finding| finding.once.as_ref().is_none_or(|key| untold.remove(key)));
        if findings.is_empty() {
            return Ok(Vec::new());
        }
        let (org, previous) = (&self.org().id, commit.before());
        let before = commit.conn.world(org, previous, &[]).await?;
        let after = commit.conn.world(org, commit.seq, &explain::subjects(&findings)).await?;
        Ok(explain::events(
            &findings,
            &explain::Context { before: &before, after: &after, policy: &self.round.shared.config.policy, now },
        ))
    }

    async fn project_news(&self, commit: &mut Commit, bundles: &[Bundle], now: Time) -> Result<Vec<Event>> {
        let with =
            |news: News| bundles.iter().filter(move |bundle| bundle.news == Some(news)).map(|bundle| &bundle.scope);
        let mut events: Vec<Event> =
            with(News::Deleted).map(|project| projects::removed(self.org(), project, now)).collect();
        if with(News::Appeared).next().is_some() {
            let world = commit.conn.world(&self.org().id, commit.seq, &[]).await?;
            for project in with(News::Appeared).filter_map(|project| world.project(&project.id)) {
                let project = commit.conn.filled(&self.org().id, project, commit.seq, None).await?;
                events.push(projects::added(&world.org, &project, &self.round.shared.config.policy, now));
            }
        }
        Ok(events)
    }
}

/// The events among `candidates` that have not been raised before.
pub async fn once(commit: &mut Commit, candidates: Vec<Once>) -> Result<Vec<Event>> {
    let mut untold = commit.mark(&candidates.iter().map(|once| once.key.as_str()).collect::<Vec<_>>()).await?;
    Ok(candidates.into_iter().filter(|once| untold.remove(&once.key)).map(|once| once.event).collect())
}
