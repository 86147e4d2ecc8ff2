//! How state files are read: their formats and encodings, files that are not states, and the secrets in them.

use std::fs::File;

use atlas_audit::fake_atlas::terraform::{PASSWORD, state};

use super::{TERRAFORM, current_resources, differences, export_state, managed_org};
use crate::harness::*;

#[test]
fn the_output_of_state_pull_and_of_show_json_is_read_in_any_encoding_and_key_order() {
    let bed = TestBed::watching(managed_org(), "");
    let resource_type = "mongodbatlas_database_user";
    let address = r#"module.a["x"].module.b.mongodbatlas_database_user.u["jörg\"]"]"#;
    let attributes = json!({
        "project_id": bed.id("dev"),
        "auth_database_name": "admin",
        "username": "jörg",
        "roles": [{"role_name": "read", "database_name": "admin", "collection_name": ""}],
        "scopes": null,
    });

    let state_pull = json!({
        "version": 4,
        "resources": [{
            "module": "module.a[\"x\"].module.b",
            "mode": "managed",
            "type": resource_type,
            "name": "u",
            "instances": [{"index_key": "jörg\"]", "status": "tainted", "attributes": attributes}],
        }],
    });
    let inner_module = json!({
        "resources": [
            {"address": address, "mode": "managed", "type": resource_type, "name": "u", "values": attributes},
        ],
    });
    let show_json = json!({
        "format_version": "1.0",
        "values": {"root_module": {"child_modules": [{"child_modules": [inner_module]}]}},
    });

    for plain in [state_pull.to_string(), show_json.to_string()] {
        let with_bom = format!("\u{feff}{plain}\r\n");
        for bytes in [plain.as_bytes(), with_bom.as_bytes(), &encode_utf16_le(&with_bom), &encode_utf16_le(&plain)] {
            bed.write("a.tfstate", bytes);
            let rows = bed.run("drift --state a.tfstate --format json").exits(0).rows();
            assert_eq!(differences(&rows), ["missing database_user jörg"]);
            assert_eq!(text(&rows[0], "/address"), address);
        }
    }
}

#[test]
fn a_file_that_is_not_a_state_is_explained_and_never_quoted() {
    let bed = TestBed::watching(managed_org(), "");
    let valid = state(&current_resources(&bed));
    let end_of_password = valid.rfind(PASSWORD).unwrap() + PASSWORD.len();

    let cases = [
        (String::new(), "it is empty"),
        (r#"{"format_version": "1.2", "planned_values": {}, "prior_state": {"values": {}}}"#.into(), "it is a plan"),
        ("PK\u{3}\u{4}".into(), "a plan file"),
        (r#"{"serial": 1, "encrypted_data": "AA==", "encryption_version": "v0"}"#.into(), "`tofu state pull`"),
        (format!(r#"{{"version": 3, "backend": {{"config": {{"token": "{PASSWORD}"}}}}}}"#), "points to a backend"),
        (r#"{"format_version": "1.0"}"#.into(), "found no state"),
        (format!(r#"{{"version": "{PASSWORD}"}}"#), "line 1, column"),
        (format!("\"{PASSWORD}\""), "is not as in a state"),
        (format!("# resource\npassword = {PASSWORD}"), "it is not JSON"),
        (valid[..end_of_password].into(), "it ends too early"),
        (valid.replace("\"scopes\":[", &format!("\"scopes\":[\"{PASSWORD}\",")), "is not as in a state"),
        (valid.replace("auth_database_name", "x"), "has no `auth_database_name`"),
    ];
    for (content, explanation) in cases {
        bed.write("a.tfstate", content);
        for command in ["drift --state a.tfstate", "scan --state a.tfstate"] {
            bed.run(command).exits(2).says("a.tfstate").says(explanation).does_not_say(PASSWORD);
        }
    }

    File::create(bed.path("big")).unwrap().set_len(500_000_001).unwrap();
    bed.run("drift --state big").exits(2).says("larger than 500 MB");
    bed.run("drift").exits(2).says("--state FILE");
}

#[test]
fn no_secret_of_a_state_reaches_a_log_the_database_or_a_page() {
    let bed = TestBed::new(managed_org());
    export_state(&bed, "a", state(&current_resources(&bed)), 20);
    bed.atlas.edit(|org| org.grant("prod", DatabaseUser, "app", &["atlasAdmin"]));

    let scan = bed.run("scan --state states/a.tfstate --html scan.html");
    let scan = scan.exits(1).says("outside Terraform").does_not_say(PASSWORD);
    assert!(scan.out.contains("Database user app has atlasAdmin"));
    assert!(!bed.path("atlas-audit.db").exists());

    let (mut daemon, site) = crate::site::serving(&bed, TERRAFORM);
    let alerts = json!(bed.wait_for("policy.violated")).to_string();
    let mut pages = String::new();
    for route in ["/", "/violations", "/events", "/metrics"] {
        pages += &get(&format!("{site}{route}"), &[]).body;
    }
    assert!(pages.contains("mongodbatlas_database_user.r"));
    daemon.stop("TERM");

    for output in [alerts, pages, daemon.log(), bed.read("atlas-audit.db"), bed.read("scan.html")] {
        assert!(!output.contains(PASSWORD));
    }
}

/// Returns the attributes that the audit reads from a state, which are the fields of the struct `Attributes`.
fn attributes_that_are_read() -> Vec<&'static str> {
    let source = include_str!("../../../src/terraform/resources.rs");
    let from_first_field = source.split("pub struct Attributes {").nth(1).unwrap();
    let fields = from_first_field.split('}').next().unwrap();
    fields.lines().filter_map(|line| line.split_once(':')).map(|(name, _)| name.trim()).collect()
}

#[test]
#[ignore = "needs jq"]
fn the_jq_filter_strips_the_secrets_and_keeps_what_drift_reads() {
    let bed = TestBed::watching(managed_org(), "");
    bed.write("whole", state(&current_resources(&bed)));
    let jq = Run::of(bed.program("jq").arg("-f").arg(in_repository("deploy/strip-state.jq")).arg("whole"));
    let stripped = jq.exits(0).does_not_say(PASSWORD).out;
    bed.write("stripped", stripped);

    bed.poll_after(|org| org.set_custom_role("prod", "reporting", &["FIND@hr", "backup"]));
    assert_eq!(bed.rows("drift --state stripped --all"), bed.rows("drift --state whole --all"));

    let filter = include_str!("../../../deploy/strip-state.jq");
    for name in attributes_that_are_read() {
        assert!(filter.contains(&format!("\"{name}\"")), "{name}");
    }
}
