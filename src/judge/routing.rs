//! Who gets an event.

use std::collections::BTreeSet;

use crate::model::{Alert, Event, Listings, Settings};

pub struct Router<'a> {
    settings: &'a Settings,
    listings: &'a Listings,
    muting: Option<i64>,
}

impl<'a> Router<'a> {
    pub fn new(settings: &'a Settings, listings: &'a Listings) -> Self {
        Self { settings, listings, muting: settings.muting() }
    }

    /// Gives an event its link, and its reason if it was expected, and addresses it.
    pub fn alert(&self, mut event: Event) -> Alert {
        let Self { settings, listings, muting } = *self;
        event.data.link = settings.link(&event, listings);
        let mut rules = settings.expected.iter();
        let rule = rules.find(|rule| rule.fits(&event, |project| listings.now_and_when_muted(project, muting)));
        event.data.expected = rule.map(|rule| rule.reason.clone());
        let routes = settings.routes.iter().filter(|route| route.wants(&event, listings));
        Alert { webhooks: routes.map(|route| route.webhook.clone()).collect(), event }
    }

    /// The end of a condition also goes to those who got its start, whatever their filters are by now.
    pub fn ending(&self, event: Event, got_the_start: &BTreeSet<String>) -> Alert {
        let mut alert = self.alert(event);
        let configured = self.settings.routes.iter().map(|route| &route.webhook);
        alert.webhooks.extend(configured.filter(|webhook| got_the_start.contains(*webhook)).cloned());
        alert
    }
}
