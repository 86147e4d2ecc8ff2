//! The inventory of networks, custom roles, settings and credentials, in the command, the site and the report.

use crate::harness::*;

fn org_with_inventory() -> Org {
    let mut org = acme();
    org.set_network("prod", "0.0.0.0/0", true);
    org.set_custom_role("dev", "reporting", &["FIND@sales"]);
    org.grant("prod", Key, "deployky", OWNER);
    org.set_access_list(Key, "deployky", "203.0.113.0/24", true);
    org.member(Key, "deployky").last_auth = Some("2025-01-02T03:04:05Z".parse().unwrap());
    org.grant("dev", Account, "terraform", READ);
    org.age();
    org
}

/// Returns the names that `inventory` lists with these flags, separated by spaces.
fn listed_names(bed: &TestBed, flags: &str) -> String {
    let rows = bed.rows(&format!("inventory {flags}"));
    column(&rows, "/name").join(" ")
}

#[test]
fn the_inventory_is_filtered_by_kind_project_and_time() {
    let bed = TestBed::watching(org_with_inventory(), "");
    assert_eq!(listed_names(&bed, "--project prod"), "0.0.0.0/0 deployky");
    assert_eq!(listed_names(&bed, "--kind custom_role"), "reporting");
    assert!(listed_names(&bed, "--kind setting").contains("multiFactorAuthRequired"));

    let credentials = bed.rows("inventory --kind credential");
    assert_eq!(column(&credentials, "/name"), ["deployky", "terraform"]);
    assert_eq!(credentials[0]["access_list"], json!(["203.0.113.0/24"]));
    assert_eq!(credentials[0]["last_used"], "2025-01-02T03:04:05Z");
    assert_eq!(credentials[1]["secrets"].as_array().unwrap().len(), 1);

    let before_removal = mark_time();
    bed.poll_after(|org| org.set_network("prod", "0.0.0.0/0", false));
    assert_eq!(listed_names(&bed, "--kind network"), "");
    assert_eq!(listed_names(&bed, &format!("--kind network --at {before_removal}")), "0.0.0.0/0");

    bed.fail_all(vec![format!("{}/accessList", bed.id("prod"))]);
    bed.failing_poll();
    bed.run("inventory --kind network").exits(1).says("blind spot");
}

#[test]
fn a_source_that_is_off_is_not_an_empty_inventory() {
    let bed = TestBed::watching(org_with_inventory(), USERS_ONLY);
    bed.run("inventory --kind network").exits(1).says("were not being read");
}

#[test]
fn using_a_key_is_not_stored_as_a_change_but_shows_in_the_report() {
    let bed = TestBed::watching(org_with_inventory(), "");
    bed.run("report --from 1d --out first").exits(0);
    assert!(bed.read("first/assignments.csv").contains("2025-01-02 03:04:05,dormant"));
    assert!(bed.read("first/credentials.csv").contains("203.0.113.0/24"));
    assert!(bed.read("first/networks.csv").contains("open to the internet"));

    let count_entries = "SELECT count(*) FROM entries";
    let entries_before = bed.sql_count(count_entries);
    let events = bed.poll_after(|org| org.member(Key, "deployky").last_auth = Some(org.now()));
    assert_eq!(types(&events), NONE);

    bed.run("report --from 1d --out second").exits(0);
    assert_eq!(bed.sql_count(count_entries), entries_before);
    assert!(!bed.read("second/assignments.csv").contains("dormant"));
}

#[test]
fn the_site_shows_the_inventory_and_how_to_fix_each_violation() {
    let bed = TestBed::new(org_with_inventory());
    bed.configure("", "", "[http]\nlisten = \"127.0.0.1:0\"\n[policy]\npreset = \"recommended\"");
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    let site = daemon.site();
    let page = |path: &str| get(&format!("{site}{path}"), &[]);

    let api_rows: Vec<Value> = serde_json::from_str(&page("/api/v1/inventory").body).unwrap();
    assert_eq!(api_rows, bed.rows("inventory"));
    assert_eq!(page("/api/v1/inventory?kind=people").status, 400);
    assert!(page("/organization").body.contains("multiFactorAuthRequired"));
    assert!(page("/project?project=dev").body.contains("reporting"));
    assert!(page("/violations").body.contains("then delete this entry"));
}
