//! Everything that is read from Atlas. A source is one file here, and one row of the table below.

pub mod activity;
mod api_keys;
mod clusters;
pub mod credential_access_lists;
mod custom_roles;
pub mod database_users;
mod flattened_users;
mod legacy_invitations;
pub mod network_access;
pub mod org_settings;
mod org_users;
mod project_users;
pub mod scopes;
mod security;
mod service_accounts;
mod teams;
pub mod wire;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumIter, EnumString, IntoEnumIterator, IntoStaticStr};

use super::{Data, Effect, Entry, Event, Holdings, Listing, Policy, PrincipalKind, ScopeId, Time, Transient};

macro_rules! sources {
    ($($source:ident: $($kind:ident = $spec:path),+;)+) => {
        /// What a user switches on with `sources`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display, EnumIter, Serialize, Deserialize)]
        #[strum(serialize_all = "snake_case")]
        #[serde(rename_all = "snake_case")]
        pub enum Source { $($source,)+ }

        /// One thing that can be read for a scope. The names are stored, so they never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display, EnumIter, EnumString, IntoStaticStr)]
        #[strum(serialize_all = "snake_case")]
        pub enum Kind {
            /// One entry, which holds the organization's name.
            Organization,
            /// One entry, which holds the project's name.
            Project,
            /// Finding a credential's projects. It has coverage and no entries.
            Discovery,
            /// The file of `[roster]`, likewise.
            Roster,
            /// The files of `[terraform]`, likewise.
            Terraform,
            /// The decisions of a signed review. It has entries and no coverage.
            Review,
            $($($kind,)+)+
        }

        impl Kind {
            pub fn source(self) -> Option<Source> {
                match self { $($(Self::$kind)|+ => Some(Source::$source),)+ _ => None }
            }

            pub fn spec(self) -> &'static Spec {
                match self {
                    Self::Organization => &scopes::ORGANIZATION,
                    Self::Project => &scopes::PROJECT,
                    Self::Discovery | Self::Roster | Self::Terraform | Self::Review => &scopes::DISCOVERY,
                    $($(Self::$kind => &$spec,)+)+
                }
            }
        }
    };
}

sources! {
    ProjectUsers: ProjectUsers = project_users::SPEC;
    OrgUsers: OrgUsers = org_users::SPEC, IndirectUsers = flattened_users::SPEC;
    Teams: OrgTeams = teams::IN_ORG, ProjectTeams = teams::IN_PROJECT;
    ApiKeys: OrgApiKeys = api_keys::IN_ORG, ProjectApiKeys = api_keys::IN_PROJECT;
    ServiceAccounts: OrgServiceAccounts = service_accounts::IN_ORG, ProjectServiceAccounts = service_accounts::IN_PROJECT;
    DatabaseUsers: DatabaseUsers = database_users::SPEC;
    LegacyInvitations: LegacyInvitations = legacy_invitations::SPEC;
    CustomRoles: CustomRoles = custom_roles::SPEC;
    NetworkAccess: NetworkAccess = network_access::SPEC;
    OrgSettings: OrgSettings = org_settings::SPEC;
    Activity: OrgActivity = activity::IN_ORG, ProjectActivity = activity::IN_PROJECT;
    CredentialAccessLists: KeyAccessLists = credential_access_lists::OF_KEYS, AccountAccessLists = credential_access_lists::OF_ACCOUNTS;
    Clusters: Clusters = clusters::SPEC;
}

/// Types of feed entry by Atlas's names, each with what it does.
pub type Types = &'static [(&'static str, Effect)];

/// How a listing that holds no principals tells of a change to one entry.
pub type Tell = fn(&Changed) -> Option<Event>;

pub struct Changed<'a> {
    pub before: Option<&'a Entry>,
    pub after: Option<&'a Entry>,
    /// The scope, after the change.
    pub holdings: &'a Holdings,
    /// Says where it happened.
    pub data: Data,
    pub policy: &'a Policy,
    pub now: Time,
}

/// All that is particular to one kind of listing.
pub struct Spec {
    pub is_org_level: bool,
    /// After `orgs/ID/` or `groups/ID/`.
    pub resource: &'static str,
    /// Both are empty or end in `&`. The filter is left out where a deployment refuses it.
    pub query: &'static str,
    pub filter: &'static str,
    pub is_paged: bool,
    /// Adds one reply to the listing.
    pub parse: fn(&[u8], &ScopeId, &mut Listing) -> wire::Result<wire::Page>,
    pub least_role: &'static str,
    /// Its rate limit allows only a few requests a minute.
    pub is_scarce: bool,

    /// Who the entries are, if they have access.
    pub principal: Option<PrincipalKind>,
    pub tell: Option<Tell>,
    /// What it is when one of its entries comes and goes between two reads, if they are no principals.
    pub transient: Option<Transient>,
    /// Its entries give meaning to those of other listings, so they are always loaded whole.
    pub is_context: bool,
    /// The listing whose entries its events name, if that is another.
    pub names_entries_of: Option<Kind>,
    /// It overlaps with this listing, so it is read just before that one and believed only together with it.
    pub leans_on: Option<Kind>,
    /// It is read only while the organization's listing of this kind is denied.
    pub stands_in_for: Option<Kind>,
    /// Its rows also show who is in each project's listing of this kind, so the fast lane watches it.
    pub assigns: Option<Kind>,
    /// It is read by a request to `resource` below each credential of this listing.
    pub for_each_of: Option<Kind>,
    /// Whether a type of feed entry that is about another listing calls for a new read of this one too.
    pub is_outdated_by: fn(&str) -> bool,
    /// Turns an entry that an earlier version stored into this version's form, with the help of the one just read.
    pub modernise: fn(&mut Entry, &Entry),

    /// The types of feed entry that are about it, on each of the two feeds.
    pub on_org_feed: &'static [Types],
    pub on_project_feed: &'static [Types],
}

impl Spec {
    const PROJECT: Self = Self {
        is_org_level: false,
        resource: "",
        query: "",
        filter: "",
        is_paged: true,
        parse: |_, _, _| Ok(wire::Page::default()),
        least_role: "Project Read Only",
        is_scarce: false,
        principal: None,
        tell: None,
        transient: None,
        is_context: false,
        names_entries_of: None,
        leans_on: None,
        stands_in_for: None,
        assigns: None,
        for_each_of: None,
        is_outdated_by: |_| false,
        modernise: |_, _| {},
        on_org_feed: &[],
        on_project_feed: &[],
    };
    const ORG: Self = Self { is_org_level: true, least_role: "Organization Member", ..Self::PROJECT };
}

impl Kind {
    /// The listings of the organization or of a project, in the order in which they are read.
    pub fn at_level(is_org_level: bool) -> Vec<Self> {
        let mut kinds: Vec<Self> =
            Self::iter().filter(|kind| kind.source().is_some() && kind.is_org_level() == is_org_level).collect();
        kinds.sort_by_key(|kind| kind.spec().leans_on.is_none());
        kinds
    }

    /// The listing that holds a scope's name.
    pub fn own(is_org_level: bool) -> Self {
        if is_org_level { Self::Organization } else { Self::Project }
    }

    pub fn feed(is_org_level: bool) -> Self {
        if is_org_level { Self::OrgActivity } else { Self::ProjectActivity }
    }

    pub fn principal(self) -> Option<PrincipalKind> {
        self.spec().principal
    }

    pub fn is_org_level(self) -> bool {
        self.spec().is_org_level
    }

    /// The listing that feed entries about it belong to. Legacy invitations are among a project's users there.
    pub fn in_feed(self) -> Self {
        self.spec().leans_on.unwrap_or(self)
    }

    /// The types about it that one of the two feeds is asked for.
    pub fn types_on(self, feed: Self) -> impl Iterator<Item = (&'static str, Effect)> {
        let lists = if feed.is_org_level() { self.spec().on_org_feed } else { self.spec().on_project_feed };
        lists.iter().copied().flatten().copied()
    }

    pub fn is_stand_in(self) -> bool {
        self.spec().stands_in_for.is_some()
    }

    pub fn is_feed(self) -> bool {
        self.source() == Some(Source::Activity)
    }

    /// Whether someone's access can hide behind a failure to read it.
    pub fn bears_on_access(self) -> bool {
        self.principal().is_some() || self.spec().is_context || self == Self::Discovery
    }

    /// What to call a scope of this kind that has no name.
    pub fn place(self, scope: &ScopeId) -> String {
        if self == Self::Discovery { format!("credential {scope}") } else { scope.to_string() }
    }

    /// The name that users know it by.
    pub fn label(self) -> String {
        match self.source() {
            Some(_) if self.spec().stands_in_for.is_some() => "inherited project_users".to_owned(),
            Some(source) => source.to_string(),
            None => self.to_string(),
        }
    }
}
