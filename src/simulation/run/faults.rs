//! Injects faults into a run: failed, slow and short replies, changes in the middle of a read, and lasting outages.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::join;
use tokio::time::sleep;

use super::{FAULTY_DELAYS, NO_DELAY, Run, step_rng};
use crate::simulation::pick;
use crate::simulation::step::StepSeed;
use crate::simulation::world::{Faults, Resource};

const ORG_RESOURCES: [&str; 6] = ["users", "teams", "apiKeys", "serviceAccounts", "settings", "events"];
const PROJECT_RESOURCES: [&str; 10] = [
    "clusters",
    "users",
    "teams",
    "apiKeys",
    "serviceAccounts",
    "databaseUsers",
    "invites",
    "customDBRoles/roles",
    "accessList",
    "events",
];

impl Run {
    /// Runs `work` while requests meet random faults and Atlas changes.
    pub(super) async fn with_faults(&self, seed: StepSeed, work: impl Future) {
        let mut rng = step_rng(seed);
        let faults = self.random_faults(&mut rng);
        for organization in &self.organizations {
            organization.world().start_faults(faults, rng.fork());
        }

        join(work, self.make_concurrent_changes(faults, &mut rng)).await;

        for organization in &self.organizations {
            organization.world().faults = Faults::default();
        }
    }

    fn random_faults(&self, rng: &mut Rng) -> Faults {
        let failing = pick(rng, &[0, 0, 4, 20]);
        let slow = pick(rng, &[0, 3, 15]);
        let short = pick(rng, &[0, 0, 25]);

        // The `Date` header is wrong only if the audit's clock is right. Otherwise nothing would give the true time.
        let has_wrong_date = rng.u8(..6) == 0 && self.organizations[0].world().skew.is_zero();
        let date_error = if has_wrong_date { TimeDelta::days(365) } else { TimeDelta::zero() };

        Faults { failing, slow, short, date_error }
    }

    /// Makes up to three changes, spread over about the time that a poll takes.
    async fn make_concurrent_changes(&self, faults: Faults, rng: &mut Rng) {
        let max_pause_ms = if faults.slow > 3 { 4000 } else { 600 };
        for _ in 0..rng.u8(..4) {
            sleep(Duration::from_millis(rng.u64(..max_pause_ms))).await;

            // One change in three has late or lost feed entries.
            let roll = rng.usize(..9);
            let delay = FAULTY_DELAYS.get(roll).copied().unwrap_or(NO_DELAY);
            self.make_change(delay, rng);
        }
    }

    /// Breaks the roster, or one resource of the organization, of one project or of every project.
    pub(super) fn start_outage(&self, rng: &mut Rng) {
        let mut world = self.organizations[rng.usize(..self.organizations.len())].world();
        let (scopes, paths) = match rng.u8(..8) {
            0 => {
                self.is_roster_broken.store(true, Relaxed);
                return;
            }
            1..=3 => (vec![world.org.id.clone()], ORG_RESOURCES.as_slice()),
            4 | 5 => (Vec::from_iter(rng.choice(world.project_ids())), PROJECT_RESOURCES.as_slice()),
            _ => (world.project_ids(), PROJECT_RESOURCES.as_slice()),
        };

        let path = pick(rng, paths);
        for scope in scopes {
            world.broken.insert(Resource { scope, path: path.to_owned() });
        }

        // An earlier failure does not justify an alarm in the coming polls, which read everything again. The settings
        // are the exception, because their low rate limit makes some polls skip them.
        world.failed.retain(|resource| resource.path == "settings");
    }

    pub(super) fn end_outages_and_demotion(&self) {
        self.is_roster_broken.store(false, Relaxed);
        for organization in &self.organizations {
            let mut world = organization.world();
            world.broken.clear();
            world.is_demoted = false;
        }
    }
}
