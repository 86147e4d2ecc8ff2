//! What happens in Atlas, and what the receiver gets for it.

use std::time::Duration;

use anyhow::{Context, ensure};
use chrono::TimeDelta;

use crate::cli::print;
use crate::fake_atlas::Kind::User;
use crate::fake_atlas::{Answer, Atlas, Org, Receiver};
use crate::model::{Event, EventType};

const PATIENCE: Duration = Duration::from_secs(60);

struct Audience<'a> {
    receiver: &'a Receiver,
    secret: &'a str,
    seen: usize,
}

pub async fn tell(atlas: &Atlas, receiver: &Receiver, secret: &str, roster: &std::path::Path) -> anyhow::Result<()> {
    let mut audience = Audience { receiver, secret, seen: 0 };
    type Scene = (&'static str, fn(&mut Org), EventType);
    let scenes: [Scene; 8] = [
        (
            "Someone from outside the company is invited to production.",
            |org| org.invite("payments-prod", "contractor@example.net", &["GROUP_READ_ONLY"]),
            EventType::PolicyViolated,
        ),
        (
            "A reader is promoted to owner.",
            |org| org.grant("payments-prod", User, "ada@example.com", &["GROUP_OWNER"]),
            EventType::RolesChanged,
        ),
        (
            "An older invitation comes to its last day.",
            |org| org.member(User, "elena@example.com").expires = Some(org.now() + TimeDelta::hours(20)),
            EventType::InvitationExpiring,
        ),
        (
            "Someone joins a team. No project's user list shows that.",
            |org| org.set_team("SRE", "noor@example.com", true),
            EventType::TeamMemberAdded,
        ),
        (
            "Someone is let in and taken out again between two polls.",
            |org| {
                [&["GROUP_OWNER"][..], &[]]
                    .into_iter()
                    .for_each(|roles| org.grant("analytics", User, "kenji@example.com", roles))
            },
            EventType::AccessTransient,
        ),
        (
            "A database role that an application holds is widened. No user changes.",
            |org| org.set_custom_role("payments-prod", "reporting", &["FIND@sales", "atlasAdmin"]),
            EventType::RoleChanged,
        ),
        (
            "Production is opened to the internet.",
            |org| org.set_network("payments-prod", "0.0.0.0/0", true),
            EventType::NetworkAdded,
        ),
        (
            "The identity provider's groups are mapped to a new role. Only the activity feed shows that.",
            |org| org.log("ROLE_MAPPING_CREATED", None, None),
            EventType::SettingChanged,
        ),
    ];
    atlas.edit(|org| org.actor = "grace@example.com".to_owned());
    for (number, (caption, change, expected)) in (1..).zip(scenes) {
        print::line(format!("\n{number}. {caption}"))?;
        atlas.edit(change);
        audience.wait_for(expected).await?;
    }

    print::line("\n9. Someone leaves the company. The directory knows, and Atlas does not.")?;
    let export = roster.with_extension("new");
    std::fs::write(&export, super::past::roster(Some("linus"))).and_then(|()| std::fs::rename(&export, roster))?;
    audience.wait_for(EventType::PolicyViolated).await?;

    print::line("\n10. Atlas has an outage, and answers every request with a maintenance page.")?;
    atlas.intercept(|_, _| Some(Answer::with(200, "<html>Back soon</html>")));
    let mut told = audience.wait_for(EventType::AuditFailing).await?;
    atlas.intercept(|_, _| None);
    told.extend(audience.wait_for(EventType::AuditRecovered).await?);
    let false_alarms = told.iter().filter(|event| event.data.principal().is_some()).count();
    ensure!(false_alarms == 0, "the outage raised {false_alarms} false alarms");
    print::line("   The audit said that it was blind, and reported nobody as removed: no false alarm.")
}

impl Audience<'_> {
    /// Prints each webhook until one of this type has come.
    async fn wait_for(&mut self, expected: EventType) -> anyhow::Result<Vec<Event>> {
        let (mut events, started) = (Vec::<Event>::new(), std::time::Instant::now());
        while events.iter().all(|event| event.kind() != expected) {
            ensure!(started.elapsed() < PATIENCE, "the receiver got no {expected}");
            tokio::time::sleep(Duration::from_millis(25)).await;
            for request in self.receiver.accepted().iter().skip(self.seen) {
                self.seen += 1;
                ensure!(request.is_signed_with(self.secret), "a webhook's signature is wrong");
                let event: Event = serde_json::from_slice(&request.body).context("a webhook is not an event")?;
                let actor = event.actor.as_ref().map(|actor| format!(" (by {})", actor.name)).unwrap_or_default();
                print::line(format!(
                    "   webhook {} [{}], signature verified\n     {}{actor}",
                    event.kind(),
                    event.severity,
                    event.summary
                ))?;
                events.push(event);
            }
        }
        Ok(events)
    }
}
