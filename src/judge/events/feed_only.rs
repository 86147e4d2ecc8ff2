//! The events for what only a feed shows.

use super::principals::PrincipalEvents;
use super::summary;
use crate::judge::change::Change;
use crate::judge::context::{Context, locate};
use crate::judge::feed::{Interpretation, UnmatchedEntries, name_in_feed, subject_of};
use crate::model::{
    Activity, Effect, Event, EventData, EventType, Extent, Listings, Location, OrgSnapshot, Principal, PrincipalKind,
    Severity, SeverityRule, Team, TeamId, Transient, role, text,
};
use crate::sources::{network_access, org_settings};

pub struct FeedEvents<'a> {
    pub principals: &'a PrincipalEvents<'a>,
    pub snapshot: &'a OrgSnapshot,
    pub listings: &'a Listings,
    pub context: Context<'a>,
}

impl FeedEvents<'_> {
    /// The event for feed entries that explain no change. The caller adds its actor.
    pub fn event(&self, unmatched: &UnmatchedEntries) -> Option<Event> {
        let entry = *unmatched.entries.first()?;
        match unmatched.interpretation {
            Interpretation::Nothing | Interpretation::Undecided => None,
            Interpretation::NewCredential | Interpretation::Recreated => {
                self.new_credential(unmatched.interpretation, entry)
            }
            Interpretation::Transient(what) => self.transient(what, entry, unmatched),
            Interpretation::Invitation => self.invitation(entry),
            Interpretation::Security | Interpretation::NotUnderstood => Some(self.security(entry)),
        }
    }

    fn principal_in(&self, entry: &Activity) -> Option<Principal> {
        let kind = entry.kind.principal()?;
        let id = entry.subject.as_ref()?;
        if kind == PrincipalKind::Team {
            return Some(Principal::new(kind, id, self.principals.team(&TeamId::new(id)).name));
        }
        Some(Principal::new(kind, id, id))
    }

    /// The team that an entry about a person names.
    fn team_in(&self, entry: &Activity) -> Option<Team> {
        let id = entry.team.as_ref()?;
        (entry.kind.principal() == Some(PrincipalKind::User)).then(|| self.principals.team(id))
    }

    /// The feed does not say which roles a principal had, so an entry of the organization affects no known project.
    fn location_without_roles(&self, entry: &Activity) -> Location {
        let mut location = locate(self.listings, self.context.org, &entry.scope);
        if let Extent::Organization(projects) = &mut location.extent {
            projects.clear();
        }
        location
    }

    /// The projects of a team that someone joined and left again. If the entries name several teams, or some name none,
    /// the projects are unknown.
    fn location_of_teams(&self, team: &Team, unmatched: &UnmatchedEntries) -> Location {
        if unmatched.entries.iter().all(|entry| entry.team.as_ref() == Some(&team.id)) {
            return self.principals.location_of_team(&team.id);
        }
        Location::in_organization(&self.snapshot.org.scope, Vec::new())
    }

    fn transient(&self, what: Transient, entry: &Activity, unmatched: &UnmatchedEntries) -> Option<Event> {
        let start = unmatched.causes.first()?;
        let principal = self.principal_in(entry);
        let team = self.team_in(entry);
        let location = match &team {
            Some(team) if what == Transient::Team => self.location_of_teams(team, unmatched),
            Some(_) | None => self.location_without_roles(entry),
        };

        let who = principal.as_ref().map(Principal::label).unwrap_or_default();
        let place = location.describe();
        let ending = |verb: &str| match unmatched.until.map(|until| until - start.at) {
            Some(duration) if duration.is_zero() => format!("{verb} moments later, between two polls"),
            Some(duration) => format!("{verb} {} later, between two polls", text::span(duration)),
            None => "was gone again by the next poll".to_owned(),
        };
        let summary = match what {
            Transient::Membership if start.effect == Effect::Invited => {
                format!("{who} was invited to {place} and {}", ending("removed"))
            }
            Transient::Membership => format!("{who} was added to {place} and {}", ending("removed")),
            Transient::Team => {
                let team = team.as_ref().map_or("a team".to_owned(), |team| format!("team {}", team.name));
                format!("{who} was added to {team} and {}", ending("removed"))
            }
            Transient::Roles => format!("The roles of {who} in {place} were changed, and {}", ending("changed back")),
            Transient::CustomRole => {
                format!("A custom database role in {place} was changed, and {}", ending("changed back"))
            }
            Transient::Network => {
                let address = if unmatched.causes.len() == 1 { start.address.as_deref() } else { None };
                let address = address.unwrap_or("An entry");
                format!("{address} was put on the IP access list of {place} and {}", ending("taken off"))
            }
        };

        let mut period = format!("from {}", text::time(start.at));
        if let Some(until) = unmatched.until {
            period += &format!(" to {}", text::time(until));
        }
        let data = EventData::Transient { location, what: Some(what), principal, team, period };
        Some(Event::new(data, Severity::Warning, &summary, self.context.now))
    }

    fn invitation(&self, entry: &Activity) -> Option<Event> {
        let invitee = self.principal_in(entry)?;
        let location = self.location_without_roles(entry);
        let summary = format!(
            "{} was invited to {}, with roles that are unknown: no list that the audit may read shows it",
            invitee.label(),
            location.describe()
        );
        let data = EventData::UnlistedInvitation { location, invitee, team: self.team_in(entry) };
        Some(Event::new(data, Severity::Warning, &summary, self.context.now))
    }

    fn security(&self, entry: &Activity) -> Event {
        let (severity, description) = match entry.effect {
            Effect::Set(setting, switch) => org_settings::describe(setting, switch),
            Effect::Security(SeverityRule::Always(severity), description) => (severity, description.to_owned()),
            Effect::Security(SeverityRule::ByAddress, description) => {
                let is_open = entry.address.as_deref().is_some_and(network_access::is_open);
                (if is_open { Severity::Critical } else { Severity::Warning }, description.to_owned())
            }
            Effect::Invited
            | Effect::Granted
            | Effect::Changed
            | Effect::Removed
            | Effect::JoinedTeam
            | Effect::LeftTeam
            | Effect::SecretAdded
            | Effect::Updated => (Severity::Warning, format!("Atlas logged {} and does not say for whom", entry.name)),
        };

        // For an entry about a setting, the subject is the setting's name, which the description already has.
        let subject = if entry.kind.is_feed() { entry.subject.as_deref() } else { None };
        let details: Vec<&str> = subject.into_iter().chain(entry.address.as_deref()).collect();
        let detail = Some(details.join(", ")).filter(|detail| !detail.is_empty());

        let location = locate(self.listings, self.context.org, &entry.scope);
        let what = text::described(&description, detail.as_deref());
        let summary = format!("Security change in {}: {what}", location.describe());
        let data = EventData::SecurityActivity { location, activity_type: entry.name.to_owned(), detail };
        Event::new(data, severity, &summary, self.context.now)
    }

    /// A new password or secret is as severe as gaining everything that it opens.
    fn new_credential(&self, interpretation: Interpretation, entry: &Activity) -> Option<Event> {
        let scope = self.snapshot.scopes().find(|scope| scope.scope.id == entry.scope)?;
        let name = subject_of(entry);
        // The feed names a database user without its authentication database. Of two with one name, only one has a password.
        let namesakes = scope.entries_of(entry.kind).filter(|listed| name_in_feed(entry.kind, listed) == name);
        let holder = namesakes.max_by_key(|listed| listed.may_have_password())?;

        let change = Change::new_credential((entry.scope.clone(), entry.kind), holder);
        let change = self.principals.access_change(EventType::CredentialChanged, &change, |_, _, _| None)?;
        let who = self.principals.label(&change);
        let summary = if interpretation == Interpretation::Recreated {
            let place = change.location.describe();
            let roles = role::describe(&holder.roles);
            format!("{who} in {place} was deleted and made again, so whoever made it can sign in. It has {roles}")
        } else {
            summary::of(&change, &who, self.context.now)
        };
        let severity = self.principals.severity(&change);
        Some(Event::new(EventData::Access(Box::new(change)), severity, &summary, self.context.now))
    }
}
