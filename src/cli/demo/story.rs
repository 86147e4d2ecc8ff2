//! The live part of the demo: it makes changes in the simulated Atlas, and prints the webhooks that they cause.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use chrono::TimeDelta;

use super::past;
use crate::cli::print;
use crate::fake_atlas::Kind::User;
use crate::fake_atlas::{Answer, Atlas, Org, Receiver};
use crate::model::{Event, EventType};

/// How long to wait for the webhook that a step should cause.
const WEBHOOK_TIMEOUT: Duration = Duration::from_secs(60);
const CHECK_INTERVAL: Duration = Duration::from_millis(25);

/// One change in Atlas.
struct Step {
    caption: &'static str,
    change: fn(&mut Org),
    /// The step is over when a webhook of this type has arrived.
    expected_event: EventType,
}

const STEPS: [Step; 8] = [
    Step {
        caption: "Someone from outside the company is invited to production.",
        change: |org| org.invite("payments-prod", "contractor@example.net", &["GROUP_READ_ONLY"]),
        expected_event: EventType::PolicyViolated,
    },
    Step {
        caption: "A reader is promoted to owner.",
        change: |org| org.grant("payments-prod", User, "ada@example.com", &["GROUP_OWNER"]),
        expected_event: EventType::RolesChanged,
    },
    Step {
        caption: "An older invitation comes to its last day.",
        change: |org| org.member(User, "elena@example.com").expires = Some(org.now() + TimeDelta::hours(20)),
        expected_event: EventType::InvitationExpiring,
    },
    Step {
        caption: "Someone joins a team. No project's user list shows that.",
        change: |org| org.set_team("SRE", "noor@example.com", true),
        expected_event: EventType::TeamMemberAdded,
    },
    Step {
        caption: "Someone is let in and taken out again between two polls.",
        change: |org| {
            org.grant("analytics", User, "kenji@example.com", &["GROUP_OWNER"]);
            org.grant("analytics", User, "kenji@example.com", &[]);
        },
        expected_event: EventType::AccessTransient,
    },
    Step {
        caption: "A database role that an application holds is widened. No user changes.",
        change: |org| org.set_custom_role("payments-prod", "reporting", &["FIND@sales", "atlasAdmin"]),
        expected_event: EventType::RoleChanged,
    },
    Step {
        caption: "Production is opened to the internet.",
        change: |org| org.set_network("payments-prod", "0.0.0.0/0", true),
        expected_event: EventType::NetworkAdded,
    },
    Step {
        caption: "The identity provider's groups are mapped to a new role. Only the activity feed shows that.",
        change: |org| org.log("ROLE_MAPPING_CREATED", None, None),
        expected_event: EventType::SettingChanged,
    },
];

pub async fn play(atlas: &Atlas, receiver: &Receiver, signing_secret: &str, roster: &Path) -> anyhow::Result<()> {
    let mut webhooks = WebhookPrinter { receiver, signing_secret, printed: 0 };
    atlas.edit(|org| org.actor = "grace@example.com".to_owned());

    for (index, step) in STEPS.iter().enumerate() {
        print::line(format!("\n{}. {}", index + 1, step.caption))?;
        atlas.edit(step.change);
        webhooks.print_until(step.expected_event).await?;
    }
    play_departure(roster, &mut webhooks).await?;
    play_outage(atlas, &mut webhooks).await
}

async fn play_departure(roster: &Path, webhooks: &mut WebhookPrinter<'_>) -> anyhow::Result<()> {
    print::line("\n9. Someone leaves the company. The directory knows, and Atlas does not.")?;

    // The roster is replaced by a rename, so that the daemon never reads half of it.
    let new_roster = roster.with_extension("new");
    fs::write(&new_roster, past::roster_csv(Some("linus")))?;
    fs::rename(&new_roster, roster)?;

    webhooks.print_until(EventType::PolicyViolated).await?;
    Ok(())
}

async fn play_outage(atlas: &Atlas, webhooks: &mut WebhookPrinter<'_>) -> anyhow::Result<()> {
    print::line("\n10. Atlas has an outage, and answers every request with a maintenance page.")?;
    atlas.intercept(|_, _| Some(Answer::with(200, "<html>Back soon</html>")));
    let mut events = webhooks.print_until(EventType::AuditFailing).await?;

    atlas.intercept(|_, _| None);
    events.extend(webhooks.print_until(EventType::AuditRecovered).await?);

    // Nobody's access changed during the outage, so any event about a principal is wrong.
    let false_alarms = events.iter().filter(|event| event.data.principal().is_some()).count();
    ensure!(false_alarms == 0, "the outage raised {false_alarms} false alarms");
    print::line("   The audit said that it was blind, and reported nobody as removed: no false alarm.")
}

/// Verifies and prints the webhooks that the receiver gets.
struct WebhookPrinter<'a> {
    receiver: &'a Receiver,
    signing_secret: &'a str,
    /// How many of the receiver's requests have been printed.
    printed: usize,
}

impl WebhookPrinter<'_> {
    /// Prints each new webhook until one of the expected type has arrived, and returns their events.
    async fn print_until(&mut self, expected: EventType) -> anyhow::Result<Vec<Event>> {
        let started = Instant::now();
        let mut events: Vec<Event> = Vec::new();
        while !events.iter().any(|event| event.kind() == expected) {
            ensure!(started.elapsed() < WEBHOOK_TIMEOUT, "the receiver got no {expected}");
            tokio::time::sleep(CHECK_INTERVAL).await;

            for request in self.receiver.accepted().iter().skip(self.printed) {
                ensure!(request.is_signed_with(self.signing_secret), "a webhook's signature is wrong");
                let event = serde_json::from_slice(&request.body).context("a webhook is not an event")?;
                print_event(&event)?;
                self.printed += 1;
                events.push(event);
            }
        }
        Ok(events)
    }
}

fn print_event(event: &Event) -> anyhow::Result<()> {
    let actor = match &event.actor {
        Some(actor) => format!(" (by {})", actor.name),
        None => String::new(),
    };
    print::line(format!(
        "   webhook {} [{}], signature verified\n     {}{actor}",
        event.kind(),
        event.severity,
        event.summary
    ))
}
