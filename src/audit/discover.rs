//! Which projects a credential watches now, and which are gone.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;

use super::round::Round;
use crate::atlas::{AtlasError, Client, Lanes, Project};
use crate::config::Organization;
use crate::model::{Coverage, Kind, ListingKey, Named, ScopeId};
use crate::store::{Result, States};

/// An organization's name is not worth holding up a poll for.
const NAME_TIMEOUT: Duration = Duration::from_secs(3);

/// What Atlas says about a credential's projects.
#[derive(Default)]
pub struct Survey {
    pub orgs: Vec<Named>,
    pub found: BTreeMap<ScopeId, Project>,
    pub unfound: BTreeMap<ScopeId, AtlasError>,
    /// Why the list of all projects could not be read.
    pub list_error: Option<AtlasError>,
    /// Whether any request succeeded.
    works: bool,
}

impl Survey {
    pub async fn take(client: &Client, org: &Organization, lanes: &Lanes) -> Self {
        let projects = async {
            let mut survey = Self::default();
            if org.needs_discovery() {
                match client.projects(&mut lanes.enter().await).await {
                    Ok(listed) => {
                        (survey.found, survey.works) =
                            (listed.into_iter().map(|p| (p.named.id.clone(), p)).collect(), true)
                    }
                    Err(error) => survey.list_error = Some(error),
                }
            }
            survey.look_up(client, lanes, org.project_ids()).await;
            survey
        };
        let names = async {
            let mut lane = lanes.enter().await;
            tokio::time::timeout(NAME_TIMEOUT, client.organizations(&mut lane)).await
        };
        let (mut survey, names) = tokio::join!(projects, names);
        if let Ok(Ok(orgs)) = names {
            (survey.orgs, survey.works) = (orgs, true);
        }
        survey
    }

    async fn look_up(&mut self, client: &Client, lanes: &Lanes, ids: impl Iterator<Item = ScopeId>) {
        let new = ids.filter(|id| !self.found.contains_key(id) && !self.unfound.contains_key(id));
        let ask = |id: ScopeId| async move { (client.project(&mut lanes.enter().await, &id).await, id) };
        for (answer, id) in join_all(new.map(ask)).await {
            self.works |= answer.is_ok();
            match answer {
                Ok(project) => drop(self.found.insert(id, project)),
                Err(error) => drop(self.unfound.insert(id, error)),
            }
        }
    }

    /// The error that every other request would meet too.
    pub fn dead_end(&self) -> Option<&AtlasError> {
        let hopeless =
            |error: &&AtlasError| error.cause().is_credential_wide() || matches!(error, AtlasError::Network(_));
        self.list_error.iter().chain(self.unfound.values()).find(hopeless).filter(|_| !self.works)
    }

    pub fn org_name(&self, id: &ScopeId) -> Option<Named> {
        self.orgs.iter().find(|org| org.id == *id).cloned()
    }

    /// For a survey that selects no project.
    pub fn nothing_to_watch(&self) -> AtlasError {
        AtlasError::NoProjects(match self.found.len() {
            0 => "the credential sees none".to_owned(),
            n => format!("none of the {n} that the credential sees is selected"),
        })
    }
}

#[derive(Clone, Debug)]
pub enum Standing {
    /// Atlas just confirmed it.
    Confirmed,
    /// Known from an earlier poll.
    Assumed,
    /// Atlas neither shows it nor confirms that it is gone.
    Doubtful(AtlasError),
    Deleted,
    Deselected,
}

#[derive(Clone, Debug)]
pub struct Target {
    pub scope: Named,
    pub standing: Standing,
}

impl Target {
    pub fn is_watched(&self) -> bool {
        !matches!(self.standing, Standing::Deleted | Standing::Deselected)
    }
}

/// What to read in one organization.
pub struct Plan {
    pub org: Target,
    pub targets: Vec<Target>,
    pub states: States,
    /// Whether `projects` or `exclude_projects` is not what it was, so that an unknown project need not be new in Atlas.
    pub selection_changed: bool,
    pub dead_end: Option<AtlasError>,
}

/// How discovery went: for the credential's own name, and for each project id that has never resolved.
pub struct Discovery {
    pub credential: String,
    pub outcomes: BTreeMap<ScopeId, Option<AtlasError>>,
    /// To be remembered once every project under it has been recorded.
    pub selection: Option<String>,
}

impl Round {
    /// The projects that the store knows in an organization, all assumed to be there still.
    pub async fn known(&self, id: &ScopeId) -> Result<Plan> {
        let mut conn = self.shared.services.store.read().await?;
        let (states, me) = (conn.states_of_org(id).await?, &self.watcher.org);
        let names: BTreeMap<ScopeId, Named> =
            conn.scope_names(Some(id)).await?.into_iter().map(|(_, scope)| (scope.id.clone(), scope)).collect();
        let assumed = |id: &ScopeId| Target {
            scope: names.get(id).cloned().unwrap_or_else(|| Named::unnamed(id)),
            standing: Standing::Assumed,
        };
        let projects = states.values().filter(|state| state.key.kind == Kind::Project && state.coverage.counts());
        let targets = projects
            .filter(|state| !self.shared.belongs_to_another(state, me))
            .map(|state| assumed(&state.key.scope))
            .collect();
        let selection_changed = conn.selection(&me.name).await? != Some(me.selection()) || states.is_empty();
        Ok(Plan { org: assumed(id), targets, states, selection_changed, dead_end: None })
    }

    pub async fn discover(&self) -> Result<(Vec<Plan>, Discovery)> {
        let (me, client) = (&self.watcher.org, &*self.watcher.client);
        let stored = async {
            let ids = self.shared.services.store.read().await?.orgs_of(&me.name).await?;
            join_all(ids.iter().map(|id| self.known(id))).await.into_iter().collect::<Result<Vec<Plan>>>()
        };
        let (mut survey, plans) = tokio::join!(Survey::take(client, me, &self.lanes), stored);
        let mut plans = plans?;
        let selected = |project: &Named| me.includes(project) && !me.excludes(project);
        for id in survey.found.values().filter(|p| selected(&p.named)).map(|p| &p.org).collect::<BTreeSet<_>>() {
            if !plans.iter().any(|plan| plan.org.scope.id == *id) {
                plans.push(self.known(id).await?);
            }
        }

        // Under an unchanged config a project stays watched, so that renaming it does not take it out of the audit.
        let stays = |project: &Named, changed: bool| !me.excludes(project) && (!changed || me.includes(project));
        if survey.list_error.is_none() {
            let known =
                plans.iter().flat_map(|plan| plan.targets.iter().filter(|t| stays(&t.scope, plan.selection_changed)));
            let ids: Vec<ScopeId> = known.map(|target| target.scope.id.clone()).collect();
            survey.look_up(client, &self.lanes, ids.into_iter()).await;
        }
        for plan in &mut plans {
            let id = plan.org.scope.id.clone();
            for target in &mut plan.targets {
                let found = survey.found.get(&target.scope.id);
                target.scope = found.map_or(&target.scope, |found| &found.named).clone();
                target.standing = match (found, survey.unfound.get(&target.scope.id)) {
                    _ if !stays(&target.scope, plan.selection_changed) => Standing::Deselected,
                    (Some(found), _) if found.org == id => Standing::Confirmed,
                    (Some(_), _) => Standing::Deselected,
                    (None, Some(error)) if error.is_not_found() && survey.works => Standing::Deleted,
                    (None, Some(error)) => Standing::Doubtful(error.clone()),
                    (None, None) => Standing::Assumed,
                };
            }
            let known: BTreeSet<ScopeId> = plan.targets.iter().map(|target| target.scope.id.clone()).collect();
            let new =
                survey.found.values().filter(|p| p.org == id && selected(&p.named) && !known.contains(&p.named.id));
            plan.targets.extend(new.map(|p| Target { scope: p.named.clone(), standing: Standing::Confirmed }));
            plan.dead_end = survey.dead_end().cloned();
            plan.org.scope = survey.org_name(&id).unwrap_or(plan.org.scope.clone());
            plan.org.standing = match &survey.list_error {
                _ if plan.targets.iter().all(|target| matches!(target.standing, Standing::Deselected)) => {
                    Standing::Deselected
                }
                Some(error) => Standing::Doubtful(error.clone()),
                None => Standing::Confirmed,
            };
        }

        let accounted_for = |id: &ScopeId, error: &AtlasError| {
            let deleted = |key: &ListingKey, coverage: &Coverage| {
                key.scope == *id && *coverage == Coverage::Unwatched && error.is_not_found()
            };
            plans.iter().any(|plan| {
                plan.targets.iter().any(|target| target.scope.id == *id)
                    || plan.states.iter().any(|(key, s)| deleted(key, &s.coverage))
            })
        };
        let unresolved = survey.unfound.iter().filter(|(id, error)| !accounted_for(id, error));
        let mut outcomes: BTreeMap<_, _> = unresolved.map(|(id, error)| (id.clone(), Some(error.clone()))).collect();
        let idle = outcomes.is_empty()
            && plans.iter().flat_map(|plan| &plan.targets).all(|t| matches!(t.standing, Standing::Deselected));
        let selection = survey.list_error.is_none().then(|| me.selection());
        outcomes.insert(
            ScopeId(me.name.clone()),
            survey.list_error.clone().or_else(|| idle.then(|| survey.nothing_to_watch())),
        );
        Ok((plans, Discovery { credential: me.name.clone(), outcomes, selection }))
    }
}
