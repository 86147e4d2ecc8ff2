//! `[[expected]]` rules, which keep routine changes from being delivered.

use wildmatch::WildMatch;

use crate::model::{Event, EventType, Named, PrincipalKind, Selector, Severity, Time};

/// Its globs are in lower case. `settings::muting` hashes the `Debug` form of this type, so its name and fields must
/// not change.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Expected {
    pub reason: String,
    pub kind: Option<PrincipalKind>,
    pub principal: Option<Vec<String>>,
    pub actor: Option<Vec<String>>,
    pub projects: Option<Selector>,
    pub events: Option<Vec<EventType>>,
    pub roles: Option<Vec<String>>,
    pub until: Option<Time>,
}

impl Expected {
    /// `names_of` returns the names of a project that must all match, so that a rename in Atlas mutes nothing.
    pub fn fits(&self, event: &Event, names_of: impl Fn(&Named) -> [Named; 2]) -> bool {
        let principal = event.data.principal();
        let principal_names = principal.into_iter().flat_map(|principal| [principal.name.as_str(), &principal.id]);
        let projects = event.data.projects();
        let covers_projects = |selector: &Selector| {
            !projects.is_empty() && projects.iter().flat_map(&names_of).all(|project| selector.matches(&project))
        };

        event.kind().is_change()
            && self.until.is_none_or(|until| event.timestamp < until)
            && self.events.as_ref().is_none_or(|types| types.contains(&event.kind()))
            && self.kind.is_none_or(|kind| principal.is_some_and(|principal| principal.kind == kind))
            && self.principal.as_ref().is_none_or(|globs| any_matches(globs, principal_names))
            && self
                .actor
                .as_ref()
                .is_none_or(|globs| any_matches(globs, event.actor.iter().map(|actor| actor.name.as_str())))
            && self.projects.as_ref().is_none_or(covers_projects)
            && self.covers_gain(event)
    }

    /// A critical event is expected only by a rule that names the roles which it gives.
    fn covers_gain(&self, event: &Event) -> bool {
        let is_critical = event.severity == Severity::Critical;
        let Some(globs) = &self.roles else { return !is_critical };

        let added = event.data.roles().unwrap_or_default().added;
        let gained = event.data.gained().unwrap_or(&added);
        // A critical event that gives no role, such as an open network, is covered only by the glob for everything.
        if is_critical && gained.is_empty() {
            return globs.iter().any(|glob| glob == "*");
        }
        gained.iter().all(|role| any_matches(globs, [role.as_str(), role.name()]))
    }

    /// Whether neither `principal` nor `actor` narrows the rule down.
    pub fn fits_everyone(&self) -> bool {
        let has_catch_all =
            |globs: &Vec<String>| globs.iter().any(|glob| glob.chars().all(|letter| "*?".contains(letter)));
        [&self.principal, &self.actor].into_iter().flatten().all(has_catch_all)
    }
}

fn any_matches<'a>(globs: &[String], names: impl IntoIterator<Item = &'a str>) -> bool {
    names.into_iter().any(|name| globs.iter().any(|glob| WildMatch::new(glob).matches(&name.to_lowercase())))
}
