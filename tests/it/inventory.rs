//! What is stored besides access: the command, the site and the report.

use crate::harness::*;

fn furnished() -> Org {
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

#[test]
fn the_command_answers_by_kind_project_and_time() {
    let bed = TestBed::watching(furnished(), "");
    let names = |filter: &str| column(&bed.rows(&format!("inventory {filter}")), "/name").join(" ");
    assert_eq!(names("--project prod"), "0.0.0.0/0 deployky");
    assert_eq!(names("--kind custom_role"), "reporting");
    assert!(names("--kind setting").contains("multiFactorAuthRequired"));
    let credentials = bed.rows("inventory --kind credential");
    assert_eq!(column(&credentials, "/name"), ["deployky", "terraform"]);
    assert_eq!(
        (&credentials[0]["access_list"], text(&credentials[0], "/last_used")),
        (&json!(["203.0.113.0/24"]), "2025-01-02T03:04:05Z")
    );
    assert_eq!(credentials[1]["secrets"].as_array().unwrap().len(), 1);

    let before = mark_time();
    bed.poll_after(|org| org.set_network("prod", "0.0.0.0/0", false));
    assert_eq!([names("--kind network"), names(&format!("--kind network --at {before}"))], ["", "0.0.0.0/0"]);
    bed.fail_all(vec![format!("{}/accessList", bed.id("prod"))]);
    bed.failing_poll();
    bed.run("inventory --kind network").exits(1).says("blind spot");
}

#[test]
fn a_source_that_is_off_is_not_an_empty_inventory() {
    TestBed::watching(furnished(), USERS_ONLY).run("inventory --kind network").exits(1).says("were not being read");
}

#[test]
fn a_last_use_is_no_change_and_shows_in_the_review() {
    let bed = TestBed::watching(furnished(), "");
    bed.run("report --from 1d --out first").exits(0);
    assert!(bed.read("first/assignments.csv").contains("2025-01-02 03:04:05,dormant"));
    assert!(
        bed.read("first/credentials.csv").contains("203.0.113.0/24")
            && bed.read("first/networks.csv").contains("open to the internet")
    );

    let stored = || {
        block_on(async {
            sqlx::query_scalar::<_, i64>("SELECT count(*) FROM entries")
                .fetch_one(&mut bed.connect().await)
                .await
                .unwrap()
        })
    };
    let before = stored();
    assert_eq!(types(&bed.poll_after(|org| org.member(Key, "deployky").last_auth = Some(org.now()))), NONE);
    bed.run("report --from 1d --out second").exits(0);
    assert!(stored() == before && !bed.read("second/assignments.csv").contains("dormant"));
}

#[test]
fn the_site_shows_the_same_and_each_violations_fix() {
    let bed = TestBed::new(furnished());
    bed.configure("", "", "[http]\nlisten = \"127.0.0.1:0\"\n[policy]\npreset = \"recommended\"");
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    let page = |path: &str| get(&format!("{}{path}", daemon.site()), &[]);
    assert_eq!(serde_json::from_str::<Vec<Value>>(&page("/api/v1/inventory").body).unwrap(), bed.rows("inventory"));
    assert_eq!(page("/api/v1/inventory?kind=people").status, 400);
    assert!(
        page("/organization").body.contains("multiFactorAuthRequired")
            && page("/project?project=dev").body.contains("reporting")
    );
    assert!(page("/violations").body.contains("then delete this entry"));
}
