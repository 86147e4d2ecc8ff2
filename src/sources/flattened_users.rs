//! A project's users together with those who come in through a team or an organization role. Atlas does not say
//! which is which, so this is read only with a credential that may not read the organization's users.

use super::{Spec, project_users};

pub const SPEC: Spec =
    Spec { query: "flattenTeams=true&includeOrgUsers=true&", on_project_feed: &[], ..project_users::SPEC };
