//! Measures the reading of a large Terraform state.

use std::fs::File;
use std::io::{BufReader, BufWriter, Write};
use std::time::{Duration, Instant};

use serde::de::IgnoredAny;
use serde_json::json;

use crate::measure::{at_most, medians, ratio_at_most};
use crate::rig::{EVERY_SOURCE, Rig};
use crate::simulator::Scale;

const STATE_FILE: &str = "large.tfstate";
const STATE_BYTES: usize = 100_000_000;

pub fn large() {
    let rig = Rig::new(Scale { orgs: 1, projects: 5, users: 10, delay_ms: 0 });
    rig.configure("", EVERY_SOURCE);
    rig.run("poll");

    let command = format!("drift --state {STATE_FILE}");
    for atlas_interval in [20, 1] {
        let atlas_resources = write_state(&rig, atlas_interval);
        let [drift, parse] = medians(5, [&|| rig.time(&command), &|| time_bare_parse(&rig)]);

        let label = format!("100 MB with {atlas_resources} Atlas resources");
        ratio_at_most(&label, drift, parse, "× a bare parse", 2.0);
        at_most("its peak memory", rig.peak_megabytes(&command), "MB", 64.0, "");
    }
}

fn time_bare_parse(rig: &Rig) -> Duration {
    let started = Instant::now();
    let file = File::open(rig.path(STATE_FILE)).unwrap();
    let _: IgnoredAny = serde_json::from_reader(BufReader::with_capacity(64 * 1024, file)).unwrap();
    started.elapsed()
}

/// Writes a state of 100 MB, and returns how many of its database users belong to Atlas.
///
/// After one network in a watched project, the state holds database users in projects that are not watched. One in
/// every `atlas_interval` belongs to Atlas, and the others belong to another provider.
fn write_state(rig: &Rig, atlas_interval: usize) -> usize {
    let mut file = BufWriter::new(File::create(rig.path(STATE_FILE)).unwrap());
    let network = network_resource(&rig.simulator.project_id());
    write!(file, r#"{{"version": 4, "resources": [{network}"#).unwrap();

    let mut bytes_written = 0;
    let mut user_count = 0;
    while bytes_written < STATE_BYTES {
        let is_in_atlas = user_count % atlas_interval == 0;
        let resource_type = if is_in_atlas { "mongodbatlas_database_user" } else { "postgresql_role" };
        let text = format!(",{}", user_resource(resource_type, user_count));
        file.write_all(text.as_bytes()).unwrap();

        bytes_written += text.len();
        user_count += 1;
    }

    write!(file, "]}}").unwrap();
    file.flush().unwrap();
    user_count / atlas_interval
}

fn network_resource(project_id: &str) -> String {
    let address = r#""mode": "managed", "type": "mongodbatlas_project_ip_access_list", "name": "n""#;
    let attributes = json!({"project_id": project_id, "cidr_block": "203.0.113.0/24"});
    format!(r#"{{{address}, "instances": [{{"attributes": {attributes}}}]}}"#)
}

/// Returns a database user's resource, indented as Terraform indents it.
fn user_resource(resource_type: &str, number: usize) -> String {
    let instance = json!({
        "schema_version": 0,
        "attributes": {
            "id": "x".repeat(120),
            "project_id": format!("{:024x}", number % 250),
            "auth_database_name": "admin",
            "username": format!("application-{number}"),
            "password": "p".repeat(32),
            "aws_iam_type": "NONE",
            "ldap_auth_type": "NONE",
            "oidc_auth_type": "NONE",
            "x509_type": "NONE",
            "description": "",
            "labels": [{"key": "team", "value": "payments"}],
            "roles": [{"role_name": "readWrite", "database_name": "sales", "collection_name": ""}],
            "scopes": [{"name": "eu", "type": "CLUSTER"}],
        },
        "sensitive_attributes": [[{"type": "get_attr", "value": "password"}]],
    });
    let instance = serde_json::to_string_pretty(&instance).unwrap().replace('\n', "\n        ");

    let address = format!(
        r#""module": "module.applications", "mode": "managed", "type": "{resource_type}", "name": "user_{number}""#
    );
    format!(r#"{{{address}, "instances": [{instance}]}}"#)
}
