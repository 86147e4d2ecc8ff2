//! How long access outlived those who left.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;

use super::{Sheet, Subject};
use crate::model::{Employment, EventType, Named, Principal, PrincipalKind, Resolution, Rule, Time, access, text};
use crate::query::assignments::Assignment;
use crate::query::violations::{self, Violation};
use crate::query::{Result, leavers, log};
use crate::store::EventFilter;

#[derive(Default)]
struct Case {
    /// When the audit first knew that they had left.
    noticed: Option<Time>,
    /// When their access ended, or the audit stopped being able to say.
    end: Option<(Time, Option<Resolution>)>,
    ways_in: Vec<String>,
}

pub async fn sheet(subject: &Subject<'_>, held: &[Assignment], broken: &[Violation]) -> Result<Sheet> {
    let Subject { store, config, view, clock, from, roster } = subject;
    let mut cases: BTreeMap<(String, String), Case> = BTreeMap::new();
    let key = |who: &Principal, org: &Named| (who.name.to_lowercase(), org.name.clone());
    let subject_of = |it: &Violation| {
        let (address, org) = key(it.principal.as_ref()?, it.organization.as_ref()?);
        Some((it.owner.clone().unwrap_or(address), org)).filter(|_| it.rule == Some(Rule::Roster))
    };
    let left_at = |address: &str| roster.and_then(|roster| roster.look_up(address).1);

    if let Some(roster) = roster {
        // Those who were removed in time broke no rule, and are the evidence that the process works.
        let types = Some(vec![EventType::MemberRemoved, EventType::TeamMemberRemoved, EventType::InvitationRevoked]);
        let filter = EventFilter { since: Some(*from), until: Some(view.at), types, ..EventFilter::default() };
        for event in log::events(store, filter).try_concat().await? {
            let Some((who, org)) = event.data.principal().zip(event.data.organization()) else {
                continue;
            };
            let is_person = who.kind == PrincipalKind::User && !access::is_system_user(&who.name);
            let holds_on =
                held.iter().any(|it| it.person() == Some(who.name.to_lowercase()) && it.organization.id == org.id);
            if is_person && roster.look_up(&who.name).0 < Employment::Unknown && !holds_on {
                let at = event.actor.as_ref().map_or(event.timestamp, |actor| actor.at);
                cases.entry(key(who, org)).or_default().end = Some((at, Some(Resolution::Fixed)));
            }
        }
    }
    for violation in broken.iter().filter(|it| it.end.is_none_or(|(at, _)| at >= *from)) {
        let Some(case) = subject_of(violation).map(|key| cases.entry(key).or_default()) else { continue };
        (case.noticed, case.end) = (case.noticed.or(Some(violation.since)), case.end.or(violation.end));
        // What they answered for can outlast their own account.
        case.end =
            case.end.into_iter().chain(violation.end.filter(|_| violation.owner.is_some())).max_by_key(|(at, _)| *at);
    }
    // The roster is today's, so it also has those who left after the period.
    let later: Vec<_> =
        violations::until(store, None).await?.iter().filter(|it| it.since > view.at).filter_map(subject_of).collect();
    let remaining = match roster {
        Some(roster) => leavers::among(store, held, config, roster, view.at).await?,
        None => Vec::new(),
    };
    for leaver in remaining {
        let key = key(&leaver.principal, &leaver.organization);
        if cases.contains_key(&key) || leaver.left_at.map_or(!later.contains(&key), |at| at <= view.at) {
            let case = cases.entry(key).or_default();
            let owned = leaver.owns.iter().map(|it| format!("{}: {}", it.principal.label(), it.phrase()));
            (case.end, case.ways_in) = (None, leaver.paths.iter().map(Assignment::phrase).chain(owned).collect());
        }
    }

    let row = |((address, org), case): ((String, String), Case)| {
        let (left, basis) = match (left_at(&address), case.noticed) {
            _ if roster.is_some_and(|it| it.why_unknown(&address).is_some()) => (None, "their row was not understood"),
            (Some(at), _) => (Some(at), "the roster's date"),
            (None, Some(at)) => (Some(at), "when the audit noticed"),
            (None, None) => (None, "the roster gives no date"),
        };
        let is_over = matches!(case.end, Some((_, None | Some(Resolution::Fixed))));
        let (until, ended) = match case.end {
            Some((at, _)) if is_over => (at, clock.show(at)),
            Some((at, why)) => (
                at,
                format!("not followed after {} ({})", clock.show(at), why.map(|it| it.to_string()).unwrap_or_default()),
            ),
            None => (view.at, "not by the period's end".to_owned()),
        };
        let outlived = match left {
            None => "unknown".to_owned(),
            Some(left) if until <= left => "not at all".to_owned(),
            Some(left) if is_over && left_at(&address).is_some() => text::span(until - left),
            Some(left) => format!("at least {}", text::span(until - left)),
        };
        let in_time = match (config.roster.as_ref().and_then(|it| it.revoke_within), left) {
            (None, _) => "",
            (Some(limit), Some(left)) if until - left > limit => "no",
            (Some(_), Some(_)) if case.end.is_none() => "not yet due",
            (Some(_), Some(_)) if is_over && left_at(&address).is_some() => "yes",
            (Some(_), Some(_)) if is_over => "yes, from when the audit noticed",
            (Some(_), _) => "unknown",
        };
        vec![
            address,
            org,
            clock.show(left),
            basis.to_owned(),
            ended,
            outlived,
            case.ways_in.join("; "),
            in_time.to_owned(),
        ]
    };
    Ok(Sheet {
        file: "leavers",
        title: "Leavers",
        about: match config.roster {
            Some(_) => "Everyone who had access in the period and is disabled in the roster, or not in it.",
            None => "No roster is configured, so the audit cannot tell who has left.",
        },
        columns: &[
            "Who",
            "Organization",
            "Left",
            "Known from",
            "Access ended",
            "Access outlived them by",
            "Ways in that remain",
            "Revoked in time",
        ],
        rows: cases.into_iter().map(row).collect(),
    })
}
