//! Completes an event, and decides which webhooks get it.

use std::collections::BTreeSet;

use super::console::Page;
use super::{Expected, Route};
use crate::model::{Alert, Event, Listings, Watch};

pub struct Router<'a> {
    pub routes: &'a [Route],
    pub expected: &'a [Expected],
    pub watches: &'a [Watch],
    pub listings: &'a Listings,
    /// The fingerprint from `Settings::muting`.
    pub muting: Option<i64>,
}

impl Router<'_> {
    /// The page of the console on which to look into an event.
    pub fn link(&self, event: &Event) -> Option<String> {
        let org = event.data.organization()?;
        let project = event.data.project();
        let (_, org_state) = self.listings.of(&org.id).next()?;
        let console = &self.watches.iter().find(|watch| watch.name == org_state.credential)?.console;
        Some(format!("{console}{}", Page::about(&event.data).path(&org.id, project.map(|project| &project.id))))
    }

    /// The first `[[expected]]` rule that an event matches.
    pub fn expected_by(&self, event: &Event) -> Option<&Expected> {
        self.expected
            .iter()
            .find(|rule| rule.fits(event, |project| self.listings.names_for_muting(project, self.muting)))
    }

    /// Gives an event its link, and its reason if it was expected, and addresses it.
    pub fn alert(&self, mut event: Event) -> Alert {
        event.link = self.link(&event);
        event.expected = self.expected_by(&event).map(|rule| rule.reason.clone());
        let routes = self.routes.iter().filter(|route| route.wants(&event, self.listings));
        Alert { webhooks: routes.map(|route| route.webhook.clone()).collect(), event }
    }

    /// The end of a condition also goes to the webhooks that got its start, even if their filters have changed since.
    pub fn ending(&self, event: Event, got_the_start: &BTreeSet<String>) -> Alert {
        let mut alert = self.alert(event);
        let configured = self.routes.iter().map(|route| &route.webhook);
        alert.webhooks.extend(configured.filter(|webhook| got_the_start.contains(*webhook)).cloned());
        alert
    }
}
