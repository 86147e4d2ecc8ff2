//! The sheets of credentials, networks, custom roles and settings at the period's end.

use super::{Inputs, Sheet, TimeFormat};
use crate::model::text;
use crate::query::Result;
use crate::query::inventory::{self, Item, ItemKind, Selection};

pub async fn sheets(inputs: &Inputs<'_>) -> Result<[Sheet; 4]> {
    let (items, _caveats) = inventory::items(inputs.store, inputs.view, Selection::default()).await?;

    let credentials = Sheet {
        file_stem: "credentials",
        title: "Credentials",
        description: "API keys and service accounts at the period's end. Atlas knows a key's last use only if it has \
                      an access list.",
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
        rows: rows_of_kind(&items, ItemKind::Credential, inputs.times),
    };
    let networks = Sheet {
        file_stem: "networks",
        title: "Networks",
        description: "From where each project's databases could be reached at the period's end.",
        columns: &["Project", "Entry", "Remarks", "Since"],
        rows: rows_of_kind(&items, ItemKind::Network, inputs.times),
    };
    let custom_roles = Sheet {
        file_stem: "custom_roles",
        title: "Custom roles",
        description: "The custom database roles at the period's end.",
        columns: &["Project", "Role", "Gives", "Since"],
        rows: rows_of_kind(&items, ItemKind::CustomRole, inputs.times),
    };
    let settings = Sheet {
        file_stem: "settings",
        title: "Settings",
        description: "The organization's settings at the period's end.",
        columns: &["Organization", "Setting", "Value", "Since"],
        rows: rows_of_kind(&items, ItemKind::Setting, inputs.times),
    };
    Ok([credentials, networks, custom_roles, settings])
}

fn rows_of_kind(items: &[Item], kind: ItemKind, times: TimeFormat) -> Vec<Vec<String>> {
    items.iter().filter(|item| item.kind == kind).map(|item| row(item, times)).collect()
}

fn row(item: &Item, times: TimeFormat) -> Vec<String> {
    let mut cells = vec![item.place().to_owned(), item.name.clone()];
    match item.kind {
        ItemKind::Credential => cells.extend(credential_cells(item, times)),
        ItemKind::CustomRole => cells.push(role_codes(item)),
        ItemKind::Network | ItemKind::Setting => cells.push(item.detail()),
    }
    cells.push(times.format(item.since));
    cells
}

/// Returns the cells from "Kind" to "Owner".
fn credential_cells(credential: &Item, times: TimeFormat) -> [String; 7] {
    let access_list = match &credential.access_list {
        None => "not read".to_owned(),
        Some(entries) if entries.is_empty() => "none".to_owned(),
        Some(entries) => entries.iter().map(String::as_str).collect::<Vec<_>>().join("; "),
    };
    let secrets = credential.secrets.as_deref().unwrap_or_default();
    let expiries = secrets.iter().map(|secret| times.format_optional(secret.dates.expires_at));
    [
        credential.principal.as_ref().map(|principal| principal.kind.to_string()).unwrap_or_default(),
        credential.description.clone().unwrap_or_default(),
        role_codes(credential),
        access_list,
        text::list(expiries, usize::MAX),
        times.format_optional(credential.last_used),
        credential.owner.clone().unwrap_or_default(),
    ]
}

fn role_codes(item: &Item) -> String {
    let Some(roles) = &item.roles else { return String::new() };
    roles.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")
}
