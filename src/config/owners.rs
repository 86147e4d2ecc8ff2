//! `[[owners]]`: who answers for a key, a service account or a database user.

use super::error::Result;
use super::table::{Table, one_of};
use crate::model::PrincipalKind;
use crate::rules::Owner;

pub fn read(root: &Table) -> Result<Vec<Owner>> {
    root.table_list("owners", &["principal", "kind", "projects", "owner"])?.iter().map(read_owner).collect()
}

fn read_owner(table: &Table) -> Result<Owner> {
    use PrincipalKind::*;
    let address = table.required("owner", "give the address of whoever answers for it")?.to_lowercase();
    if !address.contains('@') {
        return Err(table.error("owner", "must be an address, as the roster has it"));
    }
    let missing = || table.error("principal", "is missing; give a public key, a name or a glob");
    Ok(Owner {
        principal: table.globs("principal")?.ok_or_else(missing)?,
        kind: table.parsed("kind", |text| one_of(text, [ApiKey, ServiceAccount, DatabaseUser]))?,
        projects: table.selector("projects")?.filter(|selector| !selector.matches_everything()),
        address,
    })
}
