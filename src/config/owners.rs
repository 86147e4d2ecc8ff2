//! Reads `[[owners]]`, which names the person responsible for an API key, a service account or a database user.

use super::error::Result;
use super::table::{Table, one_of};
use crate::model::PrincipalKind;
use crate::rules::Owner;

const KEYS: &[&str] = &["principal", "kind", "projects", "owner"];

const KINDS: [PrincipalKind; 3] = [PrincipalKind::ApiKey, PrincipalKind::ServiceAccount, PrincipalKind::DatabaseUser];

pub fn read(root: &Table) -> Result<Vec<Owner>> {
    let tables = root.table_list("owners", KEYS)?;
    tables.iter().map(read_owner).collect()
}

fn read_owner(table: &Table) -> Result<Owner> {
    let address = table.required_text("owner", "give the address of whoever answers for it")?.to_lowercase();
    if !address.contains('@') {
        return Err(table.error("owner", "must be an address, as the roster has it"));
    }
    let Some(principal) = table.lowercase_list("principal")? else {
        return Err(table.error("principal", "is missing; give a public key, a name or a glob"));
    };
    Ok(Owner {
        principal,
        kind: table.parsed("kind", |text| one_of(text, KINDS))?,
        projects: table.project_filter("projects")?,
        address,
    })
}
