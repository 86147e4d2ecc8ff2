//! The sheet that reviewers fill in.

use std::collections::HashMap;

use chrono::TimeDelta;

use super::{Sheet, Subject};
use crate::model::{Employment, PrincipalKind, Time};
use crate::query::Result;
use crate::query::assignments::{Assignment, Novelty, Sort};
use crate::review::returned::AsOf;
use crate::review::signed;

pub const DECISION: &str = "Decision";
pub const LINK: &str = "Revoke at";
/// Where `dormant_after`, or `unused_key_after` for a key, is not set.
const DORMANT_AFTER: TimeDelta = TimeDelta::days(90);

pub async fn sheet(subject: &Subject<'_>, all: &[Assignment]) -> Result<Sheet> {
    let Subject { store, config, view, clock, from, roster } = subject;
    let (novelty, credentials) = (Novelty::read(store).await?, store.read().await?.credentials().await?);
    // A service account's secrets are kept under its id, each with its own last use.
    let mut last_use: HashMap<String, Time> = HashMap::new();
    for (key, at) in store.read().await?.sign_ins().await? {
        let latest = last_use.entry(key.split('/').next().unwrap_or(&key).to_owned()).or_insert(at);
        *latest = at.max(*latest);
    }
    let last_decisions = signed::last_decisions(store).await?;
    let as_of = AsOf(view.moment.seq, view.at).show();

    let row = |it: &Assignment| {
        let (who, is_person) = (&it.principal, it.is_held_by_a_person());
        let used = last_use.get(&who.id).copied().filter(|_| it.sort != Sort::Invitation);
        let employment = roster.zip(it.person()).map(|(roster, address)| roster.look_up(&address).0);
        let limit = match who.kind {
            PrincipalKind::ApiKey => config.policy.rules.unused_key_after.as_ref().map(|limit| limit.0),
            _ => config.policy.rules.dormant_after.as_ref().map(|limit| limit.0),
        };
        let hints = [
            ("dormant", used.is_some_and(|at| view.at - at > limit.unwrap_or(DORMANT_AFTER))),
            (
                "outsider",
                is_person && config.policy.rules.allowed_domains.as_ref().is_some_and(|it| it.is_outsider(&who.name)),
            ),
            ("not in the roster", employment == Some(Employment::Absent)),
            ("disabled in the roster", employment == Some(Employment::Disabled)),
            ("unknown in the roster", employment == Some(Employment::Unknown)),
            (
                "privileged without an owner",
                it.privileged && it.owner.is_none() && !matches!(who.kind, PrincipalKind::User | PrincipalKind::Team),
            ),
            ("new in this period", it.since >= *from && novelty.was_seen_to_begin(it)),
        ];
        let mut watches = config.organizations.iter().map(|org| &org.watch);
        let watch =
            watches.clone().find(|watch| credentials.get(&it.organization.id) == Some(&watch.name)).or(watches.next());
        let has_no_use = who.kind == PrincipalKind::Team || it.sort == Sort::Invitation;
        vec![
            it.id.0.clone(),
            who.title(),
            it.sort.label(),
            it.organization.name.clone(),
            it.project.as_ref().map(|project| project.name.clone()).unwrap_or_default(),
            it.what(),
            it.reach(8),
            if it.privileged { "yes" } else { "no" }.to_owned(),
            if used.is_some() || has_no_use { clock.show(used) } else { "unknown".to_owned() },
            hints.iter().filter(|(_, applies)| *applies).map(|(hint, _)| *hint).collect::<Vec<_>>().join("; "),
            watch.map(|watch| format!("{}{}", watch.console, it.page())).unwrap_or_default(),
            String::new(),
            String::new(),
            String::new(),
            as_of.clone(),
            String::new(),
            it.owner.clone().unwrap_or_default(),
            last_decisions.get(&it.id).map(signed::Decided::in_words).unwrap_or_default(),
        ]
    };
    Ok(Sheet {
        file: "assignments",
        title: "Assignments",
        about: "One row for each thing that can be taken away in Atlas, the privileged first. Write keep or revoke under \
                \"Decision\" in report.xlsx or assignments.csv, with your address and the date. To keep your own access, say why \
                under \"Note\". The command \"atlas-audit review FILE\" then shows what has been revoked.",
        columns: &[
            "Id",
            "Who",
            "Type",
            "Organization",
            "Project",
            "What",
            "Reaches",
            "Privileged",
            "Last use",
            "Hints",
            LINK,
            "Reviewer",
            DECISION,
            "Review date",
            "As of",
            "Note",
            "Owner",
            "Last decision",
        ],
        rows: all.iter().map(row).collect(),
    })
}
