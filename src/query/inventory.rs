//! Lists what is recorded besides access: networks, settings, custom roles and credentials.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde::Serialize;
use serde_json::Value;

use super::Result;
use super::caveats::Caveat;
use super::view::View;
use crate::model::{
    AccountSecret, Entry, ListingKind, Named, OrgSnapshot, Principal, Roles, ScopeSnapshot, StoredEntry, Time, role,
    text,
};
use crate::sources::{credential_access_lists, network_access};
use crate::store::Store;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, strum::Display, Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum ItemKind {
    Network,
    Setting,
    CustomRole,
    Credential,
}

impl ItemKind {
    /// Returns the kind of item that a listing holds. Access lists count as part of their credentials.
    fn of(listing: ListingKind) -> Option<Self> {
        if listing == ListingKind::NetworkAccess {
            Some(Self::Network)
        } else if listing == ListingKind::OrgSettings {
            Some(Self::Setting)
        } else if listing == ListingKind::CustomRoles {
            Some(Self::CustomRole)
        } else if credential_access_lists::of(listing).is_some() || holds_access_lists(listing) {
            Some(Self::Credential)
        } else {
            None
        }
    }
}

fn holds_access_lists(listing: ListingKind) -> bool {
    listing.credential_listing().is_some()
}

/// One network, setting, custom role or credential. The fields that do not apply to its kind are null.
#[derive(Clone, Debug, Serialize)]
pub struct Item {
    pub kind: ItemKind,
    pub organization: Named,
    pub project: Option<Named>,
    pub name: String,
    /// When the item was first seen in its current form.
    pub since: Time,
    /// A network's comment, or what a key is for.
    pub description: Option<String>,
    /// When Atlas deletes a temporary network.
    pub until: Option<Time>,
    pub value: Option<Value>,
    /// The roles that a custom role gives, or that a credential has in this project or organization.
    pub roles: Option<Roles>,
    pub principal: Option<Principal>,
    pub owner: Option<String>,
    /// The addresses from which a credential may be used. It is null until it has been read.
    pub access_list: Option<BTreeSet<String>>,
    pub secrets: Option<Vec<Secret>>,
    pub last_used: Option<Time>,
}

/// One secret of a service account.
#[derive(Clone, Debug, Serialize)]
pub struct Secret {
    #[serde(flatten)]
    pub dates: AccountSecret,
    pub last_used: Option<Time>,
}

impl Item {
    /// The name of the item's project, or else of its organization.
    pub fn place(&self) -> &str {
        &self.project.as_ref().unwrap_or(&self.organization).name
    }

    /// Describes the fields that are particular to the item's kind, in one line.
    pub fn detail(&self) -> String {
        let mut parts = Vec::new();
        if let Some(description) = &self.description {
            parts.push(description.clone());
        }
        if self.kind == ItemKind::Network && network_access::is_open(&self.name) {
            parts.push("open to the internet".to_owned());
        }
        if let Some(until) = self.until {
            parts.push(format!("until {}", text::time(until)));
        }
        if let Some(value) = &self.value {
            parts.push(if value.is_null() { "not set".to_owned() } else { value.to_string() });
        }
        if let Some(roles) = &self.roles {
            parts.push(role::describe(roles));
        }
        if let Some(owner) = &self.owner {
            parts.push(format!("owner {owner}"));
        }
        if self.kind == ItemKind::Credential {
            parts.push(self.describe_access_list());
            parts.push(self.describe_last_use());
        }
        if let Some(secrets) = &self.secrets {
            parts.extend(secrets.iter().map(Secret::describe));
        }
        parts.join("; ")
    }

    fn describe_access_list(&self) -> String {
        match &self.access_list {
            None => "access list not read".to_owned(),
            Some(networks) if networks.is_empty() => "no access list".to_owned(),
            Some(networks) => format!("from {}", text::list(networks, 6)),
        }
    }

    fn describe_last_use(&self) -> String {
        match self.last_used {
            Some(at) => format!("last used {}", format_day(at)),
            None => "no use known".to_owned(),
        }
    }
}

impl Secret {
    fn describe(&self) -> String {
        let expiry = self.dates.expires_at.map_or("at an unknown time".to_owned(), format_day);
        match self.dates.created_at {
            Some(created_at) => format!("secret of {} expires {expiry}", format_day(created_at)),
            None => format!("secret expires {expiry}"),
        }
    }
}

fn format_day(at: Time) -> String {
    at.format("%F").to_string()
}

/// Which items to list.
#[derive(Clone, Copy, Default)]
pub struct Selection {
    /// None selects every kind.
    pub kind: Option<ItemKind>,
    /// Whether the view is of one project. If so, the organization's own items are left out.
    pub is_of_a_project: bool,
}

impl Selection {
    fn needs(self, listing: ListingKind) -> bool {
        ItemKind::of(listing).is_some_and(|kind| self.kind.is_none_or(|selected| selected == kind))
    }
}

/// Returns the selected items, sorted by kind, place and name.
pub async fn items(store: &Store, view: &View, selection: Selection) -> Result<(Vec<Item>, Vec<Caveat>)> {
    let mut last_used = store.read().await?.last_uses().await?;
    if !view.is_of_now {
        // Only the latest use is stored. If that came after the view's time, the last use before it is unknown.
        last_used.retain(|_, at| *at <= view.at);
    }

    let mut items = Vec::new();
    let mut is_any_source_watched = false;
    for snapshot in &view.org_snapshots {
        let scopes = read_scopes(view, snapshot, selection).await?;
        let mut coverages = scopes.iter().flat_map(|scope| &scope.coverage);
        is_any_source_watched |= coverages.any(|(kind, coverage)| selection.needs(*kind) && coverage.is_watched());

        let builder = ItemBuilder { view, org: &snapshot.org, last_used: &last_used };
        items.extend(builder.build_all(&scopes, selection));
    }
    items.sort_by_cached_key(|item| {
        let project = item.project.as_ref().map(|project| project.name.to_lowercase());
        (item.kind, item.organization.name.clone(), project, item.name.to_lowercase())
    });

    let mut caveats = view
        .caveats_about(
            |kind| selection.needs(kind) && !(selection.is_of_a_project && kind == ListingKind::OrgSettings),
            &[],
        )
        .await?;
    let asks_for_project_settings = selection.is_of_a_project && selection.kind == Some(ItemKind::Setting);
    // Only organizations have settings, so no source is missing if a project has none.
    if !is_any_source_watched && !asks_for_project_settings {
        caveats.push(Caveat::doubt("the sources that hold these were not being read at that time"));
    }
    Ok((items, caveats))
}

/// Returns the organization, if it is selected, and then its projects with the entries that the selection needs.
async fn read_scopes(view: &View, snapshot: &OrgSnapshot, selection: Selection) -> Result<Vec<ScopeSnapshot>> {
    let mut scopes = Vec::new();
    if !selection.is_of_a_project {
        scopes.push(snapshot.org.clone());
    }
    for project in &snapshot.projects {
        scopes.push(view.with_entries_of_kinds(&snapshot.org, project, |kind| selection.needs(kind)).await?);
    }
    Ok(scopes)
}

/// Turns the stored entries of one organization into items.
struct ItemBuilder<'a> {
    view: &'a View,
    org: &'a ScopeSnapshot,
    /// When each credential and secret was last used, by its id.
    last_used: &'a HashMap<String, Time>,
}

impl ItemBuilder<'_> {
    /// A credential that the organization lists is shown there, and not again for each project. For that, the
    /// organization must come before its projects in `scopes`.
    fn build_all(&self, scopes: &[ScopeSnapshot], selection: Selection) -> Vec<Item> {
        let mut items = Vec::new();
        let mut org_entry_ids = HashSet::new();
        for scope in scopes {
            for (&listing, entries) in &scope.entries {
                if !selection.needs(listing) || holds_access_lists(listing) {
                    continue;
                }
                for stored in entries {
                    if listing.is_org_level() {
                        org_entry_ids.insert(&stored.entry.id);
                    } else if listing.principal().is_some() && org_entry_ids.contains(&stored.entry.id) {
                        continue;
                    }
                    items.extend(self.build(&scope.scope, listing, stored));
                }
            }
        }
        items
    }

    fn build(&self, scope: &Named, listing: ListingKind, stored: &StoredEntry) -> Option<Item> {
        let kind = ItemKind::of(listing)?;
        let entry = &stored.entry;
        let principal = listing.principal().map(|principal_kind| entry.principal(principal_kind));
        let owner = principal.as_ref().and_then(|principal| self.view.owners.of(principal, None));
        let last_used = if principal.is_some() { self.last_used.get(&entry.id).copied() } else { None };
        let has_roles = matches!(kind, ItemKind::CustomRole | ItemKind::Credential);

        Some(Item {
            kind,
            organization: self.org.scope.clone(),
            project: if listing.is_org_level() { None } else { Some(scope.clone()) },
            name: entry.name.clone(),
            since: stored.from,
            description: entry.detail().description.clone(),
            until: entry.detail().until,
            value: if kind == ItemKind::Setting { Some(entry.value()) } else { None },
            roles: if has_roles { Some(entry.roles.clone()) } else { None },
            principal,
            owner,
            access_list: self.access_list(listing, entry),
            secrets: self.secrets(entry),
            last_used,
        })
    }

    fn access_list(&self, listing: ListingKind, credential: &Entry) -> Option<BTreeSet<String>> {
        let access_lists = credential_access_lists::of(listing)?;
        let id = credential_access_lists::name(listing, credential);
        let access_list = self.org.entries_of(access_lists).find(|entry| entry.id == id)?;
        Some(access_list.networks().clone())
    }

    fn secrets(&self, account: &Entry) -> Option<Vec<Secret>> {
        let mut secrets = Vec::new();
        for dates in account.detail().secrets.as_ref()? {
            let last_used = self.last_used.get(&dates.key(&account.id)).copied();
            secrets.push(Secret { dates: dates.clone(), last_used });
        }
        Some(secrets)
    }
}
