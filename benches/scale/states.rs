//! Reading a large Terraform state.

use std::fs::File;
use std::io::{BufReader, BufWriter, Write};
use std::time::Instant;

use serde_json::json;

use crate::rig::Rig;
use crate::{at_most, medians, versus};

/// 100 MB, laid out as Terraform does it, of database users in a project that is not watched. One in `share` is
/// Atlas's, and the others are another provider's.
fn write_state(rig: &Rig, share: usize) -> usize {
    let mut file = BufWriter::new(File::create(rig.dir.path().join("large.tfstate")).unwrap());
    let known = json!({"project_id": rig.ask("project"), "cidr_block": "203.0.113.0/24"});
    write!(file, r#"{{"version": 4, "resources": [{{"mode": "managed", "type": "mongodbatlas_project_ip_access_list", "name": "n", "instances": [{{"attributes": {known}}}]}}"#).unwrap();
    let (mut bytes, mut number) = (0, 0);
    while bytes < 100_000_000 {
        let kind = if number % share == 0 { "mongodbatlas_database_user" } else { "postgresql_role" };
        let attributes = json!({
            "id": "x".repeat(120), "project_id": format!("{:024x}", number % 250), "auth_database_name": "admin",
            "username": format!("application-{number}"), "password": "p".repeat(32), "aws_iam_type": "NONE", "ldap_auth_type": "NONE",
            "oidc_auth_type": "NONE", "x509_type": "NONE", "description": "", "labels": [{"key": "team", "value": "payments"}],
            "roles": [{"role_name": "readWrite", "database_name": "sales", "collection_name": ""}],
            "scopes": [{"name": "eu", "type": "CLUSTER"}],
        });
        let instance = json!({"schema_version": 0, "attributes": attributes, "sensitive_attributes": [[{"type": "get_attr", "value": "password"}]]});
        let instance = serde_json::to_string_pretty(&instance).unwrap().replace('\n', "\n        ");
        let resource = format!(
            r#",{{"module": "module.applications", "mode": "managed", "type": "{kind}", "name": "user_{number}", "instances": [{instance}]}}"#
        );
        file.write_all(resource.as_bytes()).unwrap();
        (bytes, number) = (bytes + resource.len(), number + 1);
    }
    write!(file, "]}}").and_then(|()| file.flush()).unwrap();
    number / share
}

pub fn large() {
    let rig = Rig::new(1, 5, 10, 0);
    rig.configure("", "");
    rig.time("poll");
    let (command, path) = ("drift --state large.tfstate", rig.dir.path().join("large.tfstate"));
    let bare = || {
        let started = Instant::now();
        serde_json::from_reader::<_, serde::de::IgnoredAny>(BufReader::with_capacity(
            1 << 16,
            File::open(&path).unwrap(),
        ))
        .unwrap();
        started.elapsed()
    };
    for share in [20, 1] {
        let what = format!("100 MB with {} Atlas resources", write_state(&rig, share));
        let [ours, bare] = medians(5, [&|| rig.time(command), &bare]);
        at_most(&what, ours / bare, "× a bare parse", 2.0, &versus(ours, bare));
        at_most("its peak memory", rig.peak_megabytes(command), "MB", 64.0, "");
    }
}
