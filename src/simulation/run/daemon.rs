//! Starts the real audit against the simulated organizations, and drives its polls and its fast lane.

use crate::simulation::world::{Wire, World};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::Run;
use crate::atlas::Client;
use crate::audit::{Auditor, InputFiles, Services, Setup};
use crate::model::{EmploymentStatus, Roster};
use crate::simulation::config;
use crate::vitals::lock;

impl Run {
    /// Replaces the audit with a new one that has the current config. Only the database survives.
    pub(super) fn restart(&mut self) {
        let setup = Setup {
            settings: config::settings(&self.watch_configs(), &self.alerting),
            clients: self.clients(),
            concurrency: (6, 4),
            fresh_until: Box::new(|_, ended| ended),
            roster: self.alerting.has_roster.then(|| self.roster_file()),
            states: None,
        };

        let world = self.organizations[0].world.clone();
        let clock = Arc::new(move || lock(&world).audit_now());
        let services = Services { clock, ..Services::new(self.storage.clone()) };

        let auditor = Auditor::new(services, setup);
        auditor.retry_gaps();
        self.auditor = Some(auditor);
    }

    pub(super) async fn poll(&self) {
        self.auditor.as_ref().unwrap().poll(&Arc::default()).await.unwrap();
    }

    pub(super) async fn run_fast_lane(&self, turns: u8) {
        for _ in 0..turns {
            self.auditor.as_ref().unwrap().watch(&Arc::default()).await.unwrap();
            sleep(Duration::from_millis(300)).await;
        }
    }

    /// Returns a client for each credential, in the order in which `config::settings` lists the credentials.
    fn clients(&self) -> Vec<Arc<Client>> {
        let mut clients = Vec::new();
        for organization in &self.organizations {
            for credential in &organization.watching.credentials {
                let wire = Wire { world: organization.world.clone(), permit: credential.permit.clone() };
                clients.push(Arc::new(Client::over(Arc::new(wire))));
            }
        }
        clients
    }

    /// Returns a roster that lists whoever is on the staff when it is read, and that fails during an outage.
    fn roster_file(&self) -> InputFiles<Roster> {
        let world = self.organizations[0].world.clone();
        let is_broken = self.is_roster_broken.clone();
        InputFiles::new(Box::new(move |_| {
            let result =
                if is_broken.load(Relaxed) { Err("it is broken".to_owned()) } else { Ok(roster_of(&lock(&world))) };
            Box::pin(std::future::ready(result))
        }))
    }
}

/// Returns a roster of whoever is on the staff now.
pub(super) fn roster_of(world: &World) -> Arc<Roster> {
    let mut roster = Roster::default();
    for name in &world.staff {
        roster.add(std::slice::from_ref(name), &EmploymentStatus::Active);
    }
    Arc::new(roster)
}
