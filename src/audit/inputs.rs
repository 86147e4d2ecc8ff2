//! The files that rules need beside Atlas: the roster, and Terraform's states.

use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;

use crate::config::Config;
use crate::model::{Roster, Tick};
use crate::roster::RosterFile;
use crate::rules::States;
use crate::terraform::StateFiles;
use crate::vitals::lock;

/// The content as it is now, or why it cannot be used. It is given the note that was kept of the last good read.
pub type Read<T> = Box<dyn Fn(Option<String>) -> BoxFuture<'static, Result<Arc<T>, String>> + Send + Sync>;

pub struct InputFiles<T: ?Sized> {
    pub read: Read<T>,
    /// With when it was first read so. None if the last poll could not use it: only a poll tries again, since it may hang.
    last: Mutex<Option<(Arc<T>, Tick)>>,
}

impl<T: ?Sized> InputFiles<T> {
    pub fn new(read: Read<T>) -> Self {
        Self { read, last: Mutex::default() }
    }

    pub fn last(&self) -> Option<(Arc<T>, Tick)> {
        lock(&self.last).clone()
    }

    pub fn keep(&self, content: Option<Arc<T>>, now: Tick, is_the_same: fn(&Arc<T>, &Arc<T>) -> bool) {
        let mut last = lock(&self.last);
        if !last.as_ref().zip(content.as_ref()).is_some_and(|((old, _), new)| is_the_same(old, new)) {
            *last = content.map(|content| (content, now));
        }
    }
}

pub fn roster(config: &Config) -> Option<InputFiles<Roster>> {
    let file = Arc::new(RosterFile::watched(config.roster.clone()?));
    Some(InputFiles::new(Box::new(move |headcount| {
        let file = file.clone();
        Box::pin(async move { file.believed(headcount.and_then(|it| it.parse().ok())).await })
    })))
}

pub fn states(config: &Config) -> Option<InputFiles<dyn States>> {
    let files = Arc::new(StateFiles::new(config.terraform.clone()?));
    Some(InputFiles::new(Box::new(move |names| {
        let (files, expected) = (files.clone(), names.and_then(|json| serde_json::from_str(&json).ok()));
        Box::pin(async move { files.read(expected.unwrap_or_default()).await })
    })))
}
