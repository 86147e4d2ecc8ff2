//! Predicts the actor of an event about a membership. An event names an actor only if one person performed every action
//! that can have caused it.

use super::actions::ActionKind;
use super::members::MembershipChange;
use super::transitions::{Transition, TransitionKind};

/// The actions that can give a member roles.
const ROLE_GIVING_ACTIONS: [ActionKind; 3] = [ActionKind::Invited, ActionKind::Added, ActionKind::Edited];

impl MembershipChange<'_> {
    /// Returns the actor of a transition, or an empty string if the event must name none.
    pub fn actor_of(&self, transition: &Transition) -> String {
        if transition.kind.is_removal() { self.actor_of_removal(transition) } else { self.actor_of_other(transition) }
    }

    /// A member leaves a project or a team either by a removal from it, or by leaving the whole organization.
    fn actor_of_removal(&self, transition: &Transition) -> String {
        let causes = transition.kind.causes();
        let is_about_team = transition.team.is_some();

        // Teams belong to the membership of the organization, where leaving the organization is a plain removal.
        let org_removal = if is_about_team { ActionKind::Removed } else { ActionKind::RemovedWithOrg };
        let has_left_org = self.actions.has(org_removal);

        let kinds = self.actions.kinds();
        let last_cause = kinds.iter().rposition(|kind| causes.contains(kind)).unwrap_or(0);
        let before_last_cause = &kinds[..last_cause];
        let has_left_org_earlier = before_last_cause.contains(&org_removal);

        // The feed names no team, so an entry about leaving one may be about a team that was joined in between.
        let may_be_another_team = is_about_team && has_left_org && before_last_cause.contains(&ActionKind::JoinedTeam);

        if self.has_enough_causes(transition) && !has_left_org_earlier && !may_be_another_team {
            self.actions.sole_actor(causes)
        } else if has_left_org {
            self.actions.sole_actor(&[causes, &[org_removal]].concat())
        } else {
            String::new()
        }
    }

    fn actor_of_other(&self, transition: &Transition) -> String {
        let contributors = self.contributing_actions(transition);
        let is_edit = transition.kind.causes() == [ActionKind::Edited];

        // An edit needs no entry of its own, since removing a member and adding them again can have the same result.
        if !is_edit && !self.has_enough_causes(transition) {
            return String::new();
        }

        let actor = self.actions.sole_actor(&contributors);
        if is_edit && self.was_added_again_by_another(&actor) {
            return String::new();
        }
        actor
    }

    /// Whether the feed has a cause for each transition of this kind. There are several if several teams changed.
    fn has_enough_causes(&self, transition: &Transition) -> bool {
        let needed = self.transitions.iter().filter(|other| other.kind == transition.kind).count();
        self.actions.count(transition.kind.causes()) >= needed
    }

    /// Returns the kinds of action that count towards a transition. Besides its causes, any action that gives roles
    /// counts towards a gain, unless that action explains a transition of its own.
    fn contributing_actions(&self, transition: &Transition) -> Vec<ActionKind> {
        let mut kinds = transition.kind.causes().to_vec();
        if kinds.is_empty() || transition.team.is_some() || transition.kind == TransitionKind::CredentialChanged {
            return kinds;
        }

        for kind in ROLE_GIVING_ACTIONS {
            let explains_a_transition = self.transitions.iter().any(|other| other.kind.causes().contains(&kind));
            if !explains_a_transition {
                kinds.push(kind);
            }
        }
        kinds
    }

    /// Whether, after the last edit, the member was invited or added by someone other than `actor` and themselves.
    fn was_added_again_by_another(&self, actor: &str) -> bool {
        let mut since_last_edit = self.actions.0.iter().rev().take_while(|action| action.kind != ActionKind::Edited);
        since_last_edit.any(|action| {
            let is_arrival = matches!(action.kind, ActionKind::Invited | ActionKind::Added);
            is_arrival && action.actor != self.key.name && action.actor != actor
        })
    }
}
