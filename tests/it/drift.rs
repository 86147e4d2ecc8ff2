//! `drift`, `scan --state` and the rule `terraform`.

use std::time::{Duration, SystemTime};

use atlas_audit::fake_atlas::terraform::{PASSWORD, Resource, state};

use crate::harness::*;

const TERRAFORM: &str = "[terraform]\nstate = [\"states/*.tfstate\"]";

/// One of each kind of thing.
fn managed() -> Org {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.set_team("SRE", ADA, true);
    org.grant("prod", Key, "deployky", READ);
    org.grant("prod", Account, "robot", READ);
    org.grant("prod", DatabaseUser, "app", &["read@sales.orders"]);
    org.member(DatabaseUser, "app").clusters = vec!["eu".into(), "stream:eu".into()];
    org.set_custom_role("prod", "reporting", &["FIND@sales", "backup"]);
    org.set_network("prod", "203.0.113.7/32", true);
    org.age();
    org
}

fn resources(bed: &TestBed) -> Vec<Resource> {
    bed.atlas.edit(|org| org.terraform_resources())
}

fn differences(rows: &[Value]) -> Vec<String> {
    rows.iter().map(|row| ["/state", "/kind", "/name"].map(|it| text(row, it)).join(" ")).collect()
}

fn drift(bed: &TestBed, resources: &[Resource], flags: &str) -> Vec<String> {
    bed.write("a.tfstate", state(resources));
    differences(&bed.rows(&format!("drift --state a.tfstate {flags}")))
}

/// Dated so many minutes from now.
fn export(bed: &TestBed, name: &str, content: impl AsRef<[u8]>, minutes: u64) {
    std::fs::create_dir_all(bed.path("states")).unwrap();
    let name = format!("states/{name}.tfstate");
    bed.write(&name, content);
    std::fs::File::open(bed.path(&name))
        .unwrap()
        .set_modified(SystemTime::now() + Duration::from_secs(minutes * 60))
        .unwrap();
}

#[test]
fn each_kind_of_difference_is_found_with_its_actor_the_privileged_first() {
    let bed = TestBed::watching(managed(), "");
    bed.write("a.tfstate", state(&resources(&bed)));
    bed.run("drift --state a.tfstate").exits(0).says("and no more");
    bed.poll_after(|org| {
        org.actor = "grace@example.com".into();
        org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
        org.set_network("prod", "0.0.0.0/0", true);
        org.set_team("SRE", BOB, true);
        org.grant("prod", User, BOB, OWNER);
        org.grant_org(Key, "deployky", &["ORG_READ_ONLY"]);
        org.grant("prod", Team, "Data", READ);
        org.update_database_user("prod", "app", |app| app.clusters.clear());
        org.set_custom_role("prod", "reporting", &["FIND@sales"]);
        org.grant("prod", Account, "robot", &[]);
    });
    let rows = bed.run("drift --state a.tfstate --format json").exits(1).rows();
    let expected = [
        "unmanaged database_user root",
        "unmanaged network 0.0.0.0/0",
        "unmanaged team_member bob@example.com",
        "wider user bob@example.com",
        "unmanaged team Data",
        "wider database_user app",
        "wider api_key deployky",
    ];
    assert_eq!(differences(&rows)[..7], expected);
    assert_eq!(
        (column(&rows[7..], "/state"), column(&rows[7..], "/kind")),
        (vec!["missing"; 2], vec!["service_account", "custom_role"])
    );
    assert_eq!(rows.iter().filter(|row| row["privileged"] == true).count(), 4);
    assert_eq!(column(&rows[..7], "/actor/name"), ["grace@example.com"; 7]);
    assert!(rows[..7].iter().all(|row| row["since"].is_string()));
    assert!(
        rows[0]["address"].is_null()
            && text(&rows[3], "/address").starts_with("mongodbatlas_cloud_user_project_assignment.r")
    );
}

#[test]
fn only_what_some_state_manages_there_is_judged() {
    let bed = TestBed::watching(managed(), "");
    bed.poll_after(|org| org.grant("dev", DatabaseUser, "scratch", &["read"]));
    let (prod, all) = (bed.id("prod"), resources(&bed));
    let app = Vec::from_iter(all.iter().filter(|(_, it)| it["username"] == "app").cloned());
    assert_eq!(drift(&bed, &app, ""), NONE);
    bed.run("drift --state a.tfstate")
        .exits(0)
        .says("database users in dev")
        .says("people's roles in dev, prod and Acme");
    assert!(drift(&bed, &app, "--all").contains(&"unmanaged database_user scratch".to_owned()));
    assert!(bed.rows("drift --state a.tfstate --all").iter().any(|row| row["name"] == BOB && row["since"].is_null()));

    // An invitation, a data source and an unknown type manage nothing.
    let invitation = ("project_invitation", json!({"project_id": prod, "username": EVE, "roles": READ}));
    let data = state(&app).replace("\"managed\"", "\"data\"");
    for content in
        [state(&[invitation, ("cluster", json!({"roles": 7}))]), data, state(&app).replace(&prod, &"0".repeat(24))]
    {
        bed.write("a.tfstate", content);
        bed.run("drift --state a.tfstate").exits(1).says("manage no access");
        bed.run("scan --state a.tfstate").exits(1).says("manage no access");
    }

    // One thing in several states, of which one is narrower and one on standard input.
    let (one, other) = all.split_at(5);
    bed.write("a.tfstate", state(one));
    bed.write("b.tfstate", state(other));
    bed.write(
        "c.tfstate",
        state(&[(
            "cloud_user_project_assignment",
            json!({"project_id": prod, "username": "ADA@example.com", "roles": OWNER}),
        )]),
    );
    let mut command = bed.command("drift --state a.tfstate c.tfstate --state - --all --format json");
    assert_eq!(
        Run::of(command.stdin(std::fs::File::open(bed.path("b.tfstate")).unwrap())).exits(0).rows(),
        [] as [Value; 0]
    );
}

#[test]
fn the_older_types_declare_too_and_what_only_mirrors_atlas_excuses_nothing() {
    let mut org = managed();
    org.set_team("SRE", BOB, true);
    org.grant("prod", Team, "Data", READ);
    org.invite("prod", EVE, READ);
    let ids = [(Team, "SRE"), (Team, "Data"), (Key, "deployky"), (Account, "robot"), (User, ADA)];
    let [sre, data, key, robot, ada] = ids.map(|(kind, name)| org.member(kind, name).id.clone());
    let (acme, prod, dev) = (org.id.clone(), org.project_id("prod"), org.project_id("dev"));
    let bed = TestBed::watching(org, "");
    let teams = json!([{"team_id": sre, "role_names": OWNER}, {"team_id": data, "role_names": READ}]);
    let mirror =
        json!({"org_roles": ["ORG_MEMBER"], "project_role_assignments": [{"project_id": dev, "project_roles": OWNER}]});
    let mut all = vec![
        ("project", json!({"id": prod, "project_owner_id": ada, "teams": teams})),
        ("teams", json!({"org_id": acme, "team_id": sre, "usernames": [ADA, "Bob@example.com"]})),
        ("project_invitation", json!({"project_id": prod, "username": EVE, "roles": READ})),
        ("cloud_user_project_assignment", json!({"project_id": prod, "username": BOB, "roles": READ})),
        ("cloud_user_org_assignment", json!({"org_id": acme, "username": ADA, "roles": mirror, "team_ids": [sre]})),
        (
            "project_api_key",
            json!({"api_key_id": key, "project_id": prod, "role_names": READ, "project_assignment": []}),
        ),
        ("project_service_account", json!({"project_id": prod, "client_id": robot, "roles": READ})),
        ("project_ip_access_list", json!({"project_id": prod, "cidr_block": "", "ip_address": "203.0.113.7"})),
    ];
    let undeclared =
        ["unmanaged user ada@example.com", "unmanaged database_user app", "unmanaged custom_role reporting"];
    assert_eq!(drift(&bed, &all, "--all"), undeclared);

    all[5].1 = json!({"public_key": "deployky", "project_assignment": [{"project_id": prod, "role_names": READ}]});
    all.push(("cloud_user_team_assignment", json!({"org_id": acme, "team_id": sre, "user_id": ada, "username": ""})));
    all.push(("team_project_assignment", json!({"project_id": prod, "team_id": sre, "role_names": OWNER})));
    assert_eq!(drift(&bed, &all, ""), ["unmanaged team_member bob@example.com", "unmanaged team Data"]);
}

#[test]
fn what_atlas_makes_by_itself_and_our_own_credential_are_no_drift() {
    let mut org = acme();
    org.grant_org(User, ADA, &["ORG_OWNER"]);
    org.grant_org(Key, "terrafrm", &["ORG_GROUP_CREATOR"]);
    let mut all = org.terraform_resources();
    all.retain(|(_, it)| it["username"] != ADA || it["project_id"] != org.project_id("prod"));
    all.push(("project", json!({"id": org.project_id("prod"), "project_owner_id": null})));
    org.grant("prod", Key, "terrafrm", OWNER);
    org.grant("dev", User, "charts+5f00@mongodb.com", READ);
    org.grant_org(Account, "audit", &["ORG_READ_ONLY"]);
    org.member(Account, "audit").id = "mdb_sa_id_0".into();
    org.age();
    let bed = TestBed::watching(org, "");
    assert_eq!(drift(&bed, &all, "--all"), NONE);
    bed.run("drift --state a.tfstate --all").says("made the project: ada@example.com in prod and API key terrafrm");

    // Neither a later owner, nor an owner of a project that Terraform did not make.
    bed.poll_after(|org| {
        org.grant("prod", Key, "terrafrm", &[]);
        org.grant_org(Account, "late", &["ORG_GROUP_CREATOR"]);
        org.grant("prod", Account, "late", OWNER);
        org.grant("dev", Key, "terrafrm", OWNER);
    });
    let late = "unmanaged service_account late";
    assert_eq!(drift(&bed, &all, "--all"), ["unmanaged api_key terrafrm", late, late]);
}

#[test]
fn both_shapes_are_read_in_any_encoding_and_order() {
    let bed = TestBed::watching(managed(), "");
    let user = |name: &str| {
        let roles = json!([{"role_name": "read", "database_name": "admin", "collection_name": ""}]);
        json!({"project_id": bed.id("dev"), "auth_database_name": "admin", "username": name, "roles": roles, "scopes": null})
    };
    let (kind, address) =
        ("mongodbatlas_database_user", r#"module.a["x"].module.b.mongodbatlas_database_user.u["jörg\"]"]"#);
    let instances = json!([{"index_key": "jörg\"]", "status": "tainted", "attributes": user("jörg")}]);
    let resource = json!({"module": "module.a[\"x\"].module.b", "mode": "managed", "type": kind, "name": "u", "instances": instances});
    let pulled = json!({"version": 4, "resources": [resource]}).to_string();
    let inner = json!({"resources": [{"address": address, "mode": "managed", "type": kind, "name": "u", "values": user("jörg")}]});
    let shown =
        json!({"format_version": "1.0", "values": {"root_module": {"child_modules": [{"child_modules": [inner]}]}}})
            .to_string();
    for content in [pulled, shown] {
        let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
        let marked = format!("\u{feff}{content}\r\n");
        for bytes in [content.clone().into_bytes(), marked.clone().into_bytes(), utf16(marked), utf16(content)] {
            bed.write("a.tfstate", bytes);
            let rows = bed.run("drift --state a.tfstate --format json").exits(0).rows();
            assert_eq!(
                (differences(&rows), text(&rows[0], "/address")),
                (vec!["missing database_user jörg".to_owned()], address)
            );
        }
    }
}

#[test]
fn what_is_no_state_is_named_and_never_quoted() {
    let bed = TestBed::watching(managed(), "");
    let good = state(&resources(&bed));
    let wrong_type = good.replace("\"scopes\":[", &format!("\"scopes\":[\"{PASSWORD}\","));
    for (content, what) in [
        (String::new(), "it is empty"),
        (r#"{"format_version": "1.2", "planned_values": {}, "prior_state": {"values": {}}}"#.into(), "it is a plan"),
        ("PK\u{3}\u{4}".into(), "a plan file"),
        (r#"{"serial": 1, "encrypted_data": "AA==", "encryption_version": "v0"}"#.into(), "`tofu state pull`"),
        (format!(r#"{{"version": 3, "backend": {{"config": {{"token": "{PASSWORD}"}}}}}}"#), "points to a backend"),
        (r#"{"format_version": "1.0"}"#.into(), "found no state"),
        (format!(r#"{{"version": "{PASSWORD}"}}"#), "line 1, column"),
        (format!("\"{PASSWORD}\""), "is not as in a state"),
        (format!("# resource\npassword = {PASSWORD}"), "it is not JSON"),
        (good[..good.rfind(PASSWORD).unwrap() + PASSWORD.len()].into(), "it ends too early"),
        (wrong_type, "is not as in a state"),
        (good.replace("auth_database_name", "x"), "has no `auth_database_name`"),
    ] {
        bed.write("a.tfstate", content);
        for command in ["drift", "scan"] {
            bed.run(&format!("{command} --state a.tfstate"))
                .exits(2)
                .says("a.tfstate")
                .says(what)
                .does_not_say(PASSWORD);
        }
    }
    std::fs::File::create(bed.path("big")).unwrap().set_len(500_000_001).unwrap();
    bed.run("drift --state big").exits(2).says("larger than 500 MB");
    bed.run("drift").exits(2).says("--state FILE");
}

fn violations(events: Vec<Value>) -> Vec<String> {
    let about_it = events.iter().filter(|event| event["data"]["rule"] == "terraform");
    about_it
        .map(|it| {
            ["/severity", "/data/drift/name", "/data/resolution"].map(|field| text(it, field)).join(" ").trim().into()
        })
        .collect()
}

#[test]
fn a_violation_waits_for_newer_states_and_is_followed_to_its_end() {
    let bed = TestBed::new(managed());
    bed.configure("", "", TERRAFORM);
    let declared = state(&resources(&bed));
    export(&bed, "a", &declared, 0);
    export(&bed, "b", state(&[]), 0);
    bed.poll();
    let console = |org: &mut Org| {
        org.set_network("prod", "0.0.0.0/0", true);
        org.grant("prod", DatabaseUser, "adhoc", &["read"]);
        org.set_custom_role("prod", "extra", &["backup"]);
        org.grant("prod", Team, "Data", READ);
    };
    assert_eq!(violations(bed.poll_after(console)), NONE);
    export(&bed, "a", &declared, 16);
    export(&bed, "b", state(&[]), 14);
    assert_eq!(violations(bed.poll()), NONE);
    export(&bed, "b", state(&[]), 16);
    assert_eq!(violations(bed.poll()), ["warning extra", "warning adhoc", "critical 0.0.0.0/0", "warning Data"]);
    assert_eq!(bed.rows("drift").len(), 4);

    bed.configure(
        "",
        "",
        &format!("{TERRAFORM}\n[[policy.exceptions]]\nrule = \"terraform\"\nuser = \"adhoc\"\nreason = \"Incident\""),
    );
    let mut rest = resources(&bed);
    rest.retain(|(kind, it)| *kind != "custom_db_role" && it["username"] != "adhoc" && it["cidr_block"] != "0.0.0.0/0");
    export(&bed, "a", state(&rest), 16);
    let mut ends = violations(bed.poll_after(|org| org.set_network("prod", "0.0.0.0/0", false)));
    ends.sort();
    assert_eq!(ends, ["info 0.0.0.0/0 fixed", "info Data fixed", "info adhoc excepted", "info extra unwatched"]);
}

#[test]
fn a_state_that_cannot_be_used_is_a_blind_spot_and_makes_nothing_unmanaged() {
    type Spoil<'a> = &'a dyn Fn(&TestBed);
    let spoilers: [(Spoil, &str); 3] = [
        (&|bed| std::fs::remove_file(bed.path("states/b.tfstate")).unwrap(), "`retired`"),
        (&|bed| export(bed, "b", format!("{{\"version\": \"{PASSWORD}"), 20), "ends too early"),
        (
            &|bed| {
                std::fs::File::open(bed.path("states/b.tfstate")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap()
            },
            "max_age",
        ),
    ];
    for (spoil, advice) in spoilers {
        let bed = TestBed::new(managed());
        bed.configure("", "", &format!("{TERRAFORM}\nmax_age = \"7d\""));
        let (bobs, rest): (Vec<_>, Vec<_>) = resources(&bed).into_iter().partition(|(_, it)| it["username"] == BOB);
        export(&bed, "a", state(&rest), 20);
        export(&bed, "b", state(&bobs), 20);
        assert_eq!(types(&bed.poll()), ["audit.baseline"]);
        spoil(&bed);
        bed.run("poll").exits(1).does_not_say(PASSWORD);
        let events = [bed.new_events(), bed.failing_poll()].concat();
        assert!(types(&events) == ["audit.failing"] && events[0].to_string().contains(advice), "{events:#?}");
        bed.run("drift").exits(2).says(advice);
        bed.run("check").exits(1).says("b.tfstate");
        bed.run("violations").exits(1).says("blind spot");

        bed.rewrite_config("max_age", "retired = [\"states/b.*\"]\nmax_age");
        assert_eq!(
            types_and_severities(&bed.poll()),
            ["policy.violated warning", "policy.violated warning", "audit.recovered info"]
        );
    }
}

#[test]
fn no_secret_of_a_state_reaches_a_log_the_database_or_a_page() {
    let bed = TestBed::new(managed());
    export(&bed, "a", state(&resources(&bed)), 20);
    bed.atlas.edit(|org| org.grant("prod", DatabaseUser, "app", &["atlasAdmin"]));
    let scan = bed
        .run("scan --state states/a.tfstate --html scan.html")
        .exits(1)
        .says("outside Terraform")
        .does_not_say(PASSWORD);
    assert!(scan.out.contains("Database user app has atlasAdmin") && !bed.path("atlas-audit.db").exists());

    let (mut daemon, site) = crate::site::serving(&bed, TERRAFORM);
    let told = json!(bed.wait_for("policy.violated")).to_string();
    let pages =
        ["/", "/violations", "/events", "/metrics"].map(|route| get(&format!("{site}{route}"), &[]).body).concat();
    assert!(pages.contains("mongodbatlas_database_user.r"));
    daemon.stop("TERM");
    for written in [told, pages, daemon.log(), bed.read("atlas-audit.db"), bed.read("scan.html")] {
        assert!(!written.contains(PASSWORD));
    }
}

#[test]
#[ignore = "needs jq"]
fn the_manuals_filter_strips_the_secrets_and_keeps_the_answer() {
    let bed = TestBed::watching(managed(), "");
    bed.write("whole", state(&resources(&bed)));
    let stripped = Run::of(bed.program("jq").arg("-f").arg(in_repository("deploy/strip-state.jq")).arg("whole"));
    bed.write("stripped", stripped.exits(0).does_not_say(PASSWORD).out);
    bed.poll_after(|org| org.set_custom_role("prod", "reporting", &["FIND@hr", "backup"]));
    assert_eq!(bed.rows("drift --state stripped --all"), bed.rows("drift --state whole --all"));

    let source = include_str!("../../src/terraform/resources.rs").split("pub struct Attributes {").nth(1).unwrap();
    let read = source.split('}').next().unwrap().lines().filter_map(|line| Some(line.split_once(':')?.0.trim()));
    read.for_each(|name| {
        assert!(include_str!("../../deploy/strip-state.jq").contains(&format!("\"{name}\"")), "{name}")
    });
}
