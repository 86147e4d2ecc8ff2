//! Injects faults into the requests between the audit and Atlas, and records those requests.
//!
//! A request is identified by its path, in which names replace the ids of the organization and its projects. Examples
//! are `groups/prod/users` and `orgs/acme/teams`.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tokio::time::sleep;
use wildmatch::WildMatch;

use crate::atlas::{AtlasConnection, AtlasError, Reply};
use crate::fake_atlas::Answer;
use crate::model::Time;
use crate::simulation::world::Wire;
use crate::vitals::lock;

/// The number of times for a fault that does not end by itself.
pub const ALWAYS: usize = usize::MAX;

/// What happens to a request instead of a correct and prompt answer.
#[derive(Clone)]
pub enum Fault {
    /// This answer replaces the correct one.
    Answer(Answer),
    /// Atlas refuses the credential itself.
    Refused,
    /// The answer is late by this many seconds.
    Delay(u64),
}

impl Fault {
    /// Leaves the request as it is, for the control case among several faults.
    pub fn none() -> Self {
        Self::Delay(0)
    }

    pub fn status(status: u16) -> Self {
        Self::Answer(Answer::error(status, "AN_ERROR"))
    }

    /// Answers with a body that is not JSON. The client does not retry this failure.
    pub fn unreadable() -> Self {
        Self::Answer(Answer::with(200, "<html>"))
    }

    pub fn body(body: Value) -> Self {
        Self::Answer(Answer::with(200, body.to_string()))
    }

    pub fn page(rows: Value, total_count: usize) -> Self {
        Self::body(json!({"results": rows, "totalCount": total_count}))
    }

    pub fn empty_page() -> Self {
        Self::page(json!([]), 0)
    }
}

struct PlannedFault {
    path: WildMatch,
    fault: Fault,
    /// Which of the requests that match `path` get the fault, counted from 0.
    affected_requests: Range<usize>,
    matches_so_far: usize,
}

/// The recorded requests and the planned faults, which all of a rig's credentials share.
#[derive(Default)]
pub struct Traffic {
    requests: Vec<String>,
    faults: Vec<PlannedFault>,
}

impl Traffic {
    pub fn plan_fault(&mut self, glob: &str, fault: Fault, affected_requests: Range<usize>) {
        self.faults.push(PlannedFault { path: WildMatch::new(glob), fault, affected_requests, matches_so_far: 0 });
    }

    pub fn clear_faults(&mut self) {
        self.faults.clear();
    }

    pub fn clear_requests(&mut self) {
        self.requests.clear();
    }

    pub fn request_count(&self, glob: &str) -> usize {
        let pattern = WildMatch::new(glob);
        self.requests.iter().filter(|path| pattern.matches(path)).count()
    }

    /// Records a request, and returns the faults that apply to it in the order in which they were planned.
    fn record(&mut self, path: String) -> Vec<Fault> {
        let mut faults = Vec::new();
        for planned in &mut self.faults {
            if !planned.path.matches(&path) {
                continue;
            }
            if planned.affected_requests.contains(&planned.matches_so_far) {
                faults.push(planned.fault.clone());
            }
            planned.matches_so_far += 1;
        }

        self.requests.push(path);
        faults
    }
}

/// One credential's link to the simulated Atlas, with the planned faults applied.
pub struct FaultyWire {
    pub wire: Wire,
    pub traffic: Arc<Mutex<Traffic>>,
}

impl FaultyWire {
    fn replace_ids_with_names(&self, path: &str) -> String {
        let org = &lock(&self.wire.world).org;
        let mut path = path.replace(&org.id, "acme");
        for (id, name) in &org.projects {
            path = path.replace(id, name);
        }
        path
    }
}

impl AtlasConnection for FaultyWire {
    fn get<'a>(&'a self, path: &'a str, query: &'a str, limit: usize) -> BoxFuture<'a, Result<Reply, AtlasError>> {
        Box::pin(async move {
            let named_path = self.replace_ids_with_names(path);
            let faults = lock(&self.traffic).record(named_path);

            // Atlas answers first, so a delayed reply shows the state from before the delay.
            let mut result = self.wire.get(path, query, limit).await;
            for fault in faults {
                match fault {
                    Fault::Delay(seconds) => sleep(Duration::from_secs(seconds)).await,
                    Fault::Refused => result = Err(AtlasError::Refused(to_reply(Answer::with(401, "")).error(&[]))),
                    Fault::Answer(answer) if answer.status == 200 => result = Ok(to_reply(answer)),
                    Fault::Answer(answer) => result = Err(AtlasError::Api(to_reply(answer).error(&[]))),
                }
            }
            result
        })
    }

    fn now(&self) -> Time {
        self.wire.now()
    }
}

fn to_reply(answer: Answer) -> Reply {
    Reply { status: answer.status.try_into().unwrap(), headers: Default::default(), body: answer.body.to_vec() }
}
