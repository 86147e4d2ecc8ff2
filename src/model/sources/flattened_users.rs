//! A project's users together with those who come in through a team or an organization role. Atlas does not say
//! which is which, so this is only for a credential that may not read the organization's users.

use super::{Kind, Spec, project_users};

pub const SPEC: Spec = Spec {
    query: "flattenTeams=true&includeOrgUsers=true&",
    leans_on: Some(Kind::ProjectUsers),
    stands_in_for: Some(Kind::OrgUsers),
    on_project_feed: &[],
    ..project_users::SPEC
};
