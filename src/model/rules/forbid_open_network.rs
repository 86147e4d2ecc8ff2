//! No project's IP access list has a public range of /8 or wider.

use super::check::{Case, Check, Definition, Inspection, Key};
use crate::model::sources::network_access;
use crate::model::{Data, Holdings, Kind, Named};

#[derive(Clone, Debug, PartialEq)]
pub struct ForbidOpenNetwork;

impl Definition for ForbidOpenNetwork {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok((key.flag()? == Some(true)).then_some(Self))
    }
}

impl Check for ForbidOpenNetwork {
    fn limit(&self) -> String {
        String::new()
    }

    fn rests_on(&self, kind: Kind) -> bool {
        kind == Kind::NetworkAccess
    }

    fn in_project(&self, inspection: &mut Inspection, project: &Holdings) {
        let (scene, here, Named { id, name }) = (inspection.scene, Some(&project.scope), &project.scope);
        let networks = project.of(Kind::NetworkAccess).iter().map(|stored| &stored.entry);
        for entry in networks.filter(|entry| network_access::is_open(&entry.name)) {
            let describe = || {
                let data =
                    Data { network: Some(network_access::network(entry)), ..Data::about(&scene.org.scope, here) };
                (format!("{name} is open to the internet: {} is on its IP access list", entry.name), data)
            };
            let case = Case { who: None, item: Some(&entry.name), project: here };
            let basis = vec![scene.listing(Kind::NetworkAccess, project)];
            inspection.report(&format!("{id}:{}", entry.name), case, basis, describe);
        }
    }

    fn in_organization(&self, _: &mut Inspection) {}
}
