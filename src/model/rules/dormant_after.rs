//! Everyone has signed in lately. Someone for whom Atlas gives no last sign-in is not judged.

use chrono::TimeDelta;

use super::check::{Check, Definition, Inspection, Key, Scene};
use super::people::{self, AboutPeople};
use crate::model::{Entry, Holdings, Kind, Status, text};

#[derive(Clone, Debug, PartialEq)]
pub struct DormantAfter(pub TimeDelta);

impl Definition for DormantAfter {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.span()?.map(Self))
    }
}

impl AboutPeople for DormantAfter {
    fn objection(&self, scene: &Scene, person: &Entry) -> Option<String> {
        let last = scene.last_used.get(&person.id).filter(|_| person.status != Status::Pending)?;
        (scene.now - *last > self.0).then(|| format!("has not signed in since {}", last.format("%F")))
    }
}

impl Check for DormantAfter {
    fn limit(&self) -> String {
        text::span(self.0)
    }

    fn rests_on(&self, kind: Kind) -> bool {
        people::rests_on(kind)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &Holdings) {
        people::in_project(self, inspection, project);
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        people::in_organization(self, inspection);
    }
}
