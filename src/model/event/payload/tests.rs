//! An event survives the way to JSON and back, and so does the JSON that the released versions stored.

use fastrand::Rng;
use serde_json::{Value, json};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, SqliteConnection};
use strum::IntoEnumIterator;

use crate::model::drift::{Drift, DriftState, ResourceKind};
use crate::model::*;

/// Makes events whose every field varies, with texts that are awkward for JSON and for the role syntax.
struct Generator(Rng);

impl Generator {
    fn text(&mut self) -> String {
        ["ada@example.com", "a \"name\"", "on hold", "é\u{2028}", "0"][self.0.usize(..5)].to_owned()
    }

    fn maybe<T>(&mut self, make: fn(&mut Self) -> T) -> Option<T> {
        self.0.bool().then(|| make(self))
    }

    fn several<T>(&mut self, make: fn(&mut Self) -> T) -> Vec<T> {
        (0..self.0.usize(..3)).map(|_| make(self)).collect()
    }

    fn time(&mut self) -> Time {
        Time::from_timestamp_millis(self.0.i64(0..4_000_000_000_000)).unwrap()
    }

    fn named(&mut self) -> Named {
        Named { id: ScopeId(self.text()), name: self.text() }
    }

    fn team(&mut self) -> Team {
        Team { id: TeamId::new(self.text()), name: self.text() }
    }

    fn location(&mut self) -> Location {
        match self.maybe(Self::named) {
            Some(project) => Location::in_project(&self.named(), &project),
            None => Location::in_organization(&self.named(), self.several(Self::named)),
        }
    }

    fn principal(&mut self) -> Principal {
        Principal {
            description: self.maybe(Self::text),
            ..Principal::new(PrincipalKind::ApiKey, self.text(), self.text())
        }
    }

    fn roles(&mut self) -> Roles {
        let texts = ["GROUP_OWNER", "read@sales.orders on eu,stream:us", "FIND@"];
        texts.into_iter().filter(|_| self.0.bool()).map(Role::parse).collect()
    }

    fn role_change(&mut self) -> RoleChange {
        RoleChange::new(self.roles(), self.roles())
    }

    fn paths(&mut self) -> Vec<Via> {
        self.several(|this| Via { kind: ViaKind::Team, name: Some(this.text()) })
    }

    fn members(&mut self) -> Vec<Member> {
        self.several(|this| Member {
            principal: this.principal(),
            status: this.text(),
            roles: this.roles(),
            project: this.maybe(Self::named),
            via: this.paths().pop(),
        })
    }

    fn network(&mut self) -> Network {
        Network { entry: self.text(), comment: self.maybe(Self::text), until: self.maybe(Self::time) }
    }

    fn sources(&mut self) -> Vec<Source> {
        Source::iter().filter(|_| self.0.bool()).collect()
    }

    fn outage(&mut self) -> Outage {
        Outage {
            organization: self.maybe(Self::named),
            projects: self.several(Self::named),
            sources: self.maybe(Self::sources),
            unreadable: self
                .maybe(|this| vec![Unreadable { scopes: this.several(Self::text), sources: this.sources() }]),
            condition: self.text(),
            reason: self.text(),
            is_flapping: self.0.bool(),
        }
    }

    fn violation(&mut self) -> Box<Violation> {
        let rule = self.0.choice(Rule::iter()).unwrap();
        let privileged_roles = self.roles();
        let subject = match rule {
            Rule::Roster if self.0.bool() => {
                Subject::Credential { credential: self.principal(), privileged_roles, owner: Some(self.text()) }
            }
            Rule::ForbidUnrestrictedCredentials | Rule::UnusedKeyAfter => {
                Subject::Credential { credential: self.principal(), privileged_roles, owner: None }
            }
            Rule::Roster | Rule::AllowedDomains | Rule::ForbidPersonalEmail | Rule::DormantAfter => Subject::Person {
                person: self.principal(),
                paths: self.maybe(Self::paths),
                privileged_roles,
                ways_in: self.several(Self::text),
                created: self.maybe(|this| this.several(Self::principal)),
            },
            Rule::UnusedSecretAfter => Subject::Secret {
                account: self.principal(),
                id: self.maybe(Self::text),
                expires_at: self.maybe(Self::time),
            },
            Rule::ForbidOpenNetwork => Subject::Network(self.network()),
            Rule::RequiredSettings => Subject::Setting { name: self.text(), value: json!(self.maybe(Self::text)) },
            Rule::ForbidStaffAccess => {
                Subject::Cluster { name: self.maybe(Self::text), access_ends: self.maybe(Self::time) }
            }
            Rule::MaxOwners | Rule::MaxOrgOwners => Subject::Owners { names: self.maybe(Self::text) },
            Rule::ReviewEvery => Subject::Organization,
            Rule::Terraform => Subject::Drift {
                drift: Drift {
                    state: DriftState::Wider,
                    kind: ResourceKind::User,
                    name: self.text(),
                    address: self.maybe(Self::text),
                },
                principal: self.maybe(Self::principal),
                team: self.maybe(Self::team),
                network: self.maybe(Self::network),
                roles: self.role_change(),
            },
        };
        Box::new(Violation { rule, condition: self.text(), location: self.location(), subject })
    }

    fn access(&mut self, transition: Transition) -> EventData {
        EventData::Access(Box::new(AccessChange {
            transition,
            location: self.location(),
            principal: self.principal(),
            roles: self.role_change(),
            status: StatusChange { before: self.maybe(Self::text), after: self.maybe(Self::text) },
            invitation: self.maybe(|this| Invitation { expires_at: this.maybe(Self::time), ..Invitation::default() }),
            expires_at: self.maybe(Self::time),
            is_indirect: self.0.bool(),
        }))
    }

    fn data(&mut self, kind: EventType) -> EventData {
        let gain = self.maybe(|this| Gain { roles: this.roles(), paths: this.paths() });
        let remaining_paths = self.maybe(Self::paths);
        let resolution = self.maybe(|_| Resolution::Excepted);
        let location = self.location();
        let team = self.team();
        let text = self.text();
        match kind {
            EventType::MemberAdded => self.access(Transition::Added { gain }),
            EventType::MemberRemoved => self.access(Transition::Removed { remaining_paths }),
            EventType::RolesChanged => self.access(Transition::RolesChanged { gain, remaining_paths }),
            EventType::MemberRenamed => self.access(Transition::Renamed { previous_name: text }),
            EventType::StatusChanged => self.access(Transition::StatusChanged { gain }),
            EventType::CredentialChanged => self.access(Transition::CredentialChanged { gain }),
            EventType::MemberExtended => self.access(Transition::Extended { gain }),
            EventType::InvitationCreated if self.0.bool() => {
                EventData::UnlistedInvitation { location, invitee: self.principal(), team: self.maybe(Self::team) }
            }
            EventType::InvitationCreated => self.access(Transition::Invited { gain }),
            EventType::InvitationExpiring => self.access(Transition::InvitationExpiring),
            EventType::InvitationAccepted => self.access(Transition::InvitationAccepted { gain }),
            EventType::InvitationExpired => self.access(Transition::InvitationExpired),
            EventType::InvitationRejected => self.access(Transition::InvitationRejected),
            EventType::InvitationRevoked => self.access(Transition::InvitationRevoked { remaining_paths }),
            EventType::InvitationRenewed => self.access(Transition::InvitationRenewed { gain }),
            EventType::TeamMemberAdded => self.access(Transition::JoinedTeam { team, gain }),
            EventType::TeamMemberRemoved => self.access(Transition::LeftTeam { team, remaining_paths }),
            EventType::ProjectAdded => {
                EventData::ProjectAdded { location, members: self.members(), gained: self.roles(), open_network: None }
            }
            EventType::ProjectRemoved => EventData::ProjectRemoved { location },
            EventType::ProjectRenamed => EventData::ProjectRenamed { location, previous_name: text },
            EventType::RoleChanged => EventData::CustomRoleChanged {
                location,
                name: text,
                roles: self.role_change(),
                holders: self.members(),
                gained: self.roles(),
            },
            EventType::NetworkAdded => EventData::NetworkAdded { location, network: self.network() },
            EventType::NetworkRemoved => EventData::NetworkRemoved { location, network: self.network() },
            EventType::SettingChanged if self.0.bool() => {
                EventData::SecurityActivity { location, activity_type: text, detail: self.maybe(Self::text) }
            }
            EventType::SettingChanged => {
                let setting =
                    Setting { name: text, before: json!(self.maybe(Self::text)), after: json!(self.0.bool()) };
                EventData::SettingChanged { location, setting }
            }
            EventType::AccessTransient => EventData::Transient {
                location,
                what: self.maybe(|_| Transient::Team),
                principal: self.maybe(Self::principal),
                team: self.maybe(Self::team),
                period: text,
            },
            EventType::PolicyViolated => EventData::PolicyViolated(self.violation()),
            EventType::PolicyResolved => EventData::PolicyResolved { violation: self.violation(), resolution },
            EventType::AuditBaseline => {
                EventData::Baseline { location, sources: self.sources(), members: self.maybe(Self::members) }
            }
            EventType::AuditNarrowed => EventData::Narrowed { location, sources: self.sources() },
            EventType::AuditFailing => EventData::AuditFailing(self.outage()),
            EventType::AuditRecovered => EventData::AuditRecovered { outage: self.outage(), resolution },
            EventType::CredentialExpiring => EventData::OwnSecretExpiring {
                organization: self.named(),
                account: self.principal(),
                expires_at: self.time(),
            },
            EventType::ReviewSigned => EventData::ReviewSigned(SignedReview {
                id: text,
                signer: self.text(),
                as_of: self.time(),
                kept: self.0.usize(..9),
                revoked: self.0.usize(..9),
                files: self.several(|this| ReviewedFile { name: this.text(), sha256: this.text() }),
            }),
            EventType::WebhookFailing => EventData::WebhookFailing {
                webhook: text,
                condition: self.text(),
                problem: self.text(),
                is_flapping: self.0.bool(),
            },
            EventType::WebhookRecovered => {
                EventData::WebhookRecovered { webhook: text, condition: self.text(), resolution }
            }
            EventType::WebhookDiscarded => EventData::WebhookDiscarded { webhook: text, count: self.0.usize(..) },
            EventType::WebhookTest => EventData::WebhookTest,
        }
    }

    fn event(&mut self, kind: EventType) -> Event {
        let actor = self.maybe(|this| Actor {
            name: this.text(),
            address: this.maybe(Self::text),
            at: this.time(),
            description: this.maybe(Self::text),
            delegate: this.maybe(Self::text),
        });
        let event = Event::new(self.data(kind), Severity::Warning, &self.text(), self.time());
        Event {
            actor,
            link: self.maybe(Self::text),
            expected: self.maybe(Self::text),
            chain_head: self.maybe(Self::text),
            ..event
        }
    }
}

#[test]
fn every_event_comes_back_from_its_json_unchanged() {
    for seed in 0..200 {
        let mut generator = Generator(Rng::with_seed(seed));
        for kind in EventType::iter() {
            let event = generator.event(kind);
            let written = json!(event);
            assert_eq!(written["type"], kind.to_string());
            assert_eq!(serde_json::from_value::<Event>(written).unwrap(), event, "seed {seed}");
        }
    }
}

/// A later version writes as null the fields that an earlier one did not have.
fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => {
            let present = fields.into_iter().filter(|(_, value)| !value.is_null());
            Value::Object(present.map(|(name, value)| (name, without_nulls(value))).collect())
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}

#[tokio::test]
async fn the_events_that_released_versions_stored_are_written_back_the_same() {
    for format in 1..=3 {
        let path = format!("{}/tests/fixtures/format-{format}.db", env!("CARGO_MANIFEST_DIR"));
        let options = SqliteConnectOptions::new().filename(path).immutable(true);
        let mut database = SqliteConnection::connect_with(&options).await.unwrap();
        let bodies: Vec<String> = sqlx::query_scalar("SELECT body FROM events").fetch_all(&mut database).await.unwrap();
        assert!(!bodies.is_empty());

        for body in bodies {
            let event: Event = serde_json::from_str(&body).unwrap();
            assert_eq!(without_nulls(json!(event)), without_nulls(serde_json::from_str(&body).unwrap()));
            if format == 3 {
                assert_eq!(serde_json::to_string(&event).unwrap(), body);
            }
        }
    }
}

#[test]
fn a_payload_without_a_field_of_its_type_is_refused_by_that_fields_name() {
    let mut written = json!(Generator(Rng::with_seed(0)).event(EventType::NetworkAdded));
    written["data"]["network"] = Value::Null;
    let error = serde_json::from_value::<Event>(written).unwrap_err();
    assert_eq!(error.to_string(), "an event has no valid data.network");
}
