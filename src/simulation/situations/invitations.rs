//! Tests the events about invitations, including those in the separate list of legacy invitations.

use super::prelude::*;
use crate::fake_atlas::Status;
use crate::model::Time;

const LEGACY_INVITATIONS: &str = "groups/prod/invites";

/// Returns an answer for prod's legacy invitations that has one invitation.
fn one_legacy_invitation(rig: &Rig, username: &str, roles: &[&str], expires_at: Time) -> Fault {
    Fault::body(json!([{
        "id": "legacy",
        "username": username,
        "groupId": rig.project_id("prod"),
        "roles": roles,
        "expiresAt": expires_at,
    }]))
}

fn renew_eves_invitation(org: &mut Org) {
    let expires_at = org.now() + TimeDelta::days(30);
    org.member(User, EVE).expires = Some(expires_at);
}

#[tokio::test(start_paused = true)]
async fn an_expiring_invitation_warns_once_and_a_renewal_is_a_gain_only_after_it_has_expired() {
    let mut rig = Rig::new(|org| org.invite("prod", EVE, OWNER));
    rig.settings.warn_before = vec![TimeDelta::days(7)];
    rig.poll().await;

    wait_seconds(24 * DAY).await;
    assert_eq!(types_and_severities(&rig.poll_times(3).await), ["invitation.expiring warning"]);
    assert_eq!(types_and_severities(&rig.poll_after(renew_eves_invitation).await), ["invitation.renewed info"]);

    wait_seconds(31 * DAY).await;
    assert_eq!(types_and_severities(&rig.poll().await), ["invitation.expired info"]);
    assert_eq!(types_and_severities(&rig.poll_after(renew_eves_invitation).await), ["invitation.renewed critical"]);
}

#[tokio::test(start_paused = true)]
async fn accepting_a_legacy_invitation_is_one_event_even_if_its_list_is_stale_or_fails() {
    for fault in [Fault::none(), Fault::unreadable(), Fault::Delay(3)] {
        let mut rig = Rig::watching(|org| {
            org.invite("prod", EVE, READ);
            org.member(User, EVE).legacy = true;
        })
        .await;
        rig.inject(LEGACY_INVITATIONS, fault, 1);

        // A poll starts after one second, and Eve accepts after two.
        let auditor = rig.auditor();
        let poll = async {
            wait_seconds(1).await;
            auditor.poll(&rig.stats).await.unwrap();
        };
        let accept = rig.edit(|org| org.answer(EVE, true));
        tokio::join!(poll, accept);

        assert_eq!(types_and_severities(&rig.poll_times(3).await), ["invitation.accepted warning"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invitation_that_both_lists_show_is_reported_once() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.invite("prod", EVE, READ)).await;
    let expires_at = rig.member(User, EVE).expires.unwrap();
    rig.inject(LEGACY_INVITATIONS, one_legacy_invitation(&rig, EVE, READ, expires_at), 2);
    assert_eq!(types_and_severities(&rig.poll().await), ["invitation.created warning"]);

    // The legacy list shows the invitation once more, as if it had been read just before the revocation.
    let events = rig.poll_after(|org| org.grant_org(User, EVE, &[])).await;
    assert_eq!(types_and_severities(&events), ["invitation.revoked info"]);
    assert_eq!(rig.poll().await, NO_EVENTS);
}

#[tokio::test(start_paused = true)]
async fn an_old_rejection_does_not_hide_a_new_legacy_invitation() {
    let mut rig = Rig::watching(|org| {
        org.invite("prod", EVE, READ);
        org.member(User, EVE).status = Status::Rejected;
    })
    .await;

    let expires_at = rig.now() + TimeDelta::days(30);
    rig.inject(LEGACY_INVITATIONS, one_legacy_invitation(&rig, EVE, OWNER, expires_at), ALWAYS);
    assert_eq!(types_and_severities(&rig.poll().await), ["invitation.created critical"]);
}

#[tokio::test(start_paused = true)]
async fn a_legacy_invitation_of_an_existing_member_raises_no_event() {
    let mut rig = Rig::watching(|org| org.invite("prod", EVE, READ)).await;
    let expires_at = rig.now() + TimeDelta::days(30);
    rig.inject(LEGACY_INVITATIONS, one_legacy_invitation(&rig, BOB, READ, expires_at), ALWAYS);
    assert_eq!(rig.poll().await, NO_EVENTS);
}
