//! What is stored besides access: networks, settings, custom roles and credentials.

use std::collections::{HashMap, HashSet};

use serde::Serialize;
use serde_json::Value;

use super::Result;
use super::caveats::{self, Caveat};
use super::view::View;
use crate::model::{
    AccountSecret, ListingKey, ListingKind, Named, Principal, Roles, ScopeSnapshot, StoredEntry, Time, role, text,
};
use crate::sources::{credential_access_lists as lists, network_access};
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
    /// The kind of item that a listing bears on.
    fn of(listing: ListingKind) -> Option<Self> {
        match listing {
            ListingKind::NetworkAccess => Some(Self::Network),
            ListingKind::OrgSettings => Some(Self::Setting),
            ListingKind::CustomRoles => Some(Self::CustomRole),
            _ if lists::of(listing).is_some() || listing.credential_listing().is_some() => Some(Self::Credential),
            _ => None,
        }
    }
}

/// Fields that do not apply to its kind are null.
#[derive(Clone, Debug, Serialize)]
pub struct Item {
    pub kind: ItemKind,
    pub organization: Named,
    pub project: Option<Named>,
    pub name: String,
    /// When it was first seen as it is.
    pub since: Time,
    /// A network's comment, or what a key is for.
    pub description: Option<String>,
    /// When Atlas deletes a temporary network.
    pub until: Option<Time>,
    pub value: Option<Value>,
    /// What a custom role gives, or a credential's roles at that place.
    pub roles: Option<Roles>,
    pub principal: Option<Principal>,
    pub owner: Option<String>,
    /// Null while it has not been read.
    pub access_list: Option<std::collections::BTreeSet<String>>,
    pub secrets: Option<Vec<Secret>>,
    pub last_used: Option<Time>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Secret {
    #[serde(flatten)]
    pub dates: AccountSecret,
    pub last_used: Option<Time>,
}

impl Item {
    pub fn place(&self) -> &str {
        &self.project.as_ref().unwrap_or(&self.organization).name
    }

    /// All that is particular to it, in words.
    pub fn detail(&self) -> String {
        let day = |at: Time| at.format("%F").to_string();
        let mut parts = Vec::from_iter(self.description.clone());
        parts.extend(
            network_access::is_open(&self.name)
                .then(|| "open to the internet".to_owned())
                .filter(|_| self.kind == ItemKind::Network),
        );
        parts.extend(self.until.map(|at| format!("until {}", text::time(at))));
        parts.extend(
            self.value.as_ref().map(|value| if value.is_null() { "not set".to_owned() } else { value.to_string() }),
        );
        parts.extend(self.roles.as_ref().map(role::describe));
        parts.extend(self.owner.as_ref().map(|owner| format!("owner {owner}")));
        if self.kind == ItemKind::Credential {
            parts.push(match &self.access_list {
                None => "access list not read".to_owned(),
                Some(list) if list.is_empty() => "no access list".to_owned(),
                Some(list) => format!("from {}", text::list(list, 6)),
            });
            parts.push(self.last_used.map_or("no use known".to_owned(), |at| format!("last used {}", day(at))));
        }
        for Secret { dates, .. } in self.secrets.iter().flatten() {
            let made = dates.created_at.map(|at| format!(" of {}", day(at))).unwrap_or_default();
            parts.push(format!(
                "secret{made} expires {}",
                dates.expires_at.map_or("at an unknown time".to_owned(), day)
            ));
        }
        parts.join("; ")
    }
}

#[derive(Clone, Copy, Default)]
pub struct Selection {
    pub kind: Option<ItemKind>,
    /// The view is of one project, so the organization's own items are left out.
    pub is_of_a_project: bool,
}

/// By kind, then place and name. A credential that the organization lists is shown there, and not for each project.
pub async fn items(store: &Store, view: &View, selection: Selection) -> Result<(Vec<Item>, Vec<Caveat>)> {
    let is_wanted =
        |listing: ListingKind| ItemKind::of(listing).is_some_and(|kind| selection.kind.is_none_or(|it| it == kind));
    let mut last_used = store.read().await?.sign_ins().await?;
    // Only the latest use is kept.
    last_used.retain(|_, at| *at <= view.at || view.is_of_now);
    let (mut items, mut is_watched) = (Vec::new(), false);
    for world in &view.worlds {
        let mut scopes = Vec::from_iter((!selection.is_of_a_project).then(|| world.org.clone()));
        for project in &world.projects {
            scopes.push(view.filled_with(&world.org, project, is_wanted).await?);
        }
        let mut in_the_org = HashSet::new();
        for scope in &scopes {
            is_watched |= scope.coverage.iter().any(|(kind, it)| is_wanted(*kind) && it.is_watched());
            for (listing, entries) in
                scope.entries.iter().filter(|(it, _)| is_wanted(**it) && it.credential_listing().is_none())
            {
                in_the_org.extend(entries.iter().map(|it| &it.entry.id).filter(|_| listing.is_org_level()));
                let own = entries.iter().filter(|it| {
                    listing.is_org_level() || listing.principal().is_none() || !in_the_org.contains(&it.entry.id)
                });
                items.extend(own.filter_map(|stored| item(*listing, stored, scope, &world.org, &last_used)));
            }
        }
    }
    items.iter_mut().for_each(|it| it.owner = it.principal.as_ref().and_then(|who| view.owners.of(who, None)));
    items.sort_by_cached_key(|it| {
        (
            it.kind,
            it.organization.name.clone(),
            it.project.as_ref().map(|it| it.name.to_lowercase()),
            it.name.to_lowercase(),
        )
    });

    let is_in_view =
        |key: &ListingKey| view.worlds.iter().flat_map(|it| it.scopes()).any(|it| it.scope.id == key.scope);
    let matters = |key: &ListingKey| key.kind == ListingKind::Discovery || is_wanted(key.kind) && is_in_view(key);
    let mut caveats = caveats::at(&mut store.read().await?, view.moment.seq, view.at, matters).await?;
    let has_no_such_items = selection.is_of_a_project && selection.kind == Some(ItemKind::Setting);
    if !is_watched && !has_no_such_items {
        caveats.push(Caveat::doubt("the sources that hold these were not being read at that time"));
    }
    Ok((items, caveats))
}

fn item(
    listing: ListingKind,
    stored: &StoredEntry,
    scope: &ScopeSnapshot,
    org: &ScopeSnapshot,
    last_used: &HashMap<String, Time>,
) -> Option<Item> {
    let (kind, entry) = (ItemKind::of(listing)?, &stored.entry);
    let list =
        lists::of(listing).and_then(|of| org.of(of).iter().find(|it| it.entry.id == lists::name(listing, entry)));
    let secret = |dates: &AccountSecret| Secret {
        dates: dates.clone(),
        last_used: last_used.get(&dates.key(&entry.id)).copied(),
    };
    Some(Item {
        kind,
        organization: org.scope.clone(),
        project: (!listing.is_org_level()).then(|| scope.scope.clone()),
        name: entry.name.clone(),
        since: stored.from,
        description: entry.detail().description.clone(),
        until: entry.detail().until,
        value: (kind == ItemKind::Setting).then(|| entry.value()),
        roles: matches!(kind, ItemKind::CustomRole | ItemKind::Credential).then(|| entry.roles.clone()),
        principal: listing.principal().map(|principal| entry.principal(principal)),
        owner: None,
        access_list: list.map(|list| list.entry.networks().clone()),
        secrets: entry.detail().secrets.as_ref().map(|secrets| secrets.iter().map(secret).collect()),
        last_used: listing.principal().and_then(|_| last_used.get(&entry.id).copied()),
    })
}
