//! The sheets of what is stored besides access.

use super::{Sheet, Subject};
use crate::model::{Roles, text};
use crate::query::Result;
use crate::query::inventory::{self, Item, ItemKind, Selection};

pub async fn sheets(subject: &Subject<'_>) -> Result<[Sheet; 4]> {
    let (items, _) = inventory::items(subject.store, subject.view, Selection::default()).await?;
    let (clock, all) = (subject.clock, |roles: &Option<Roles>| {
        Vec::from_iter(roles.iter().flatten().map(ToString::to_string)).join("; ")
    });
    let rows = |kind: ItemKind, cells: &dyn Fn(&Item) -> Vec<String>| {
        let row =
            |it: &Item| [vec![it.place().to_owned(), it.name.clone()], cells(it), vec![clock.show(it.since)]].concat();
        items.iter().filter(|it| it.kind == kind).map(row).collect()
    };
    let credential = |it: &Item| {
        let list = match &it.access_list {
            None => "not read".to_owned(),
            Some(list) if list.is_empty() => "none".to_owned(),
            Some(list) => Vec::from_iter(list.iter().cloned()).join("; "),
        };
        let expiries = it.secrets.iter().flatten().map(|secret| clock.show(secret.dates.expires_at));
        let kind = it.principal.as_ref().map(|who| who.kind.to_string()).unwrap_or_default();
        vec![
            kind,
            it.description.clone().unwrap_or_default(),
            all(&it.roles),
            list,
            text::list(expiries, usize::MAX),
            clock.show(it.last_used),
            it.owner.clone().unwrap_or_default(),
        ]
    };
    Ok([
        Sheet {
            file: "credentials",
            title: "Credentials",
            about: "API keys and service accounts at the period's end. Atlas knows a key's last use only if it has an access list.",
            columns: &[
                "Where",
                "Name",
                "Kind",
                "Description",
                "Roles there",
                "Access list",
                "Secrets expire",
                "Last use",
                "Owner",
                "Since",
            ],
            rows: rows(ItemKind::Credential, &credential),
        },
        Sheet {
            file: "networks",
            title: "Networks",
            about: "From where each project's databases could be reached at the period's end.",
            columns: &["Project", "Entry", "Remarks", "Since"],
            rows: rows(ItemKind::Network, &|it| vec![it.detail()]),
        },
        Sheet {
            file: "custom_roles",
            title: "Custom roles",
            about: "The custom database roles at the period's end.",
            columns: &["Project", "Role", "Gives", "Since"],
            rows: rows(ItemKind::CustomRole, &|it| vec![all(&it.roles)]),
        },
        Sheet {
            file: "settings",
            title: "Settings",
            about: "The organization's settings at the period's end.",
            columns: &["Organization", "Setting", "Value", "Since"],
            rows: rows(ItemKind::Setting, &|it| vec![it.detail()]),
        },
    ])
}
