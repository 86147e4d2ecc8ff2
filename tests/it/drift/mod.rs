//! Which differences between Atlas and Terraform's states the command `drift` finds.
//!
//! The submodules test how state files are read, and the rule `terraform`.

mod rule;
mod state_files;

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use atlas_audit::fake_atlas::terraform::{Resource, state};

use crate::harness::*;

const TERRAFORM: &str = "[terraform]\nstate = [\"states/*.tfstate\"]";

/// Returns an organization with one of each kind of thing that Terraform can manage.
fn managed_org() -> Org {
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

/// Returns resources that declare all that is in Atlas at this moment.
fn current_resources(bed: &TestBed) -> Vec<Resource> {
    bed.atlas.edit(|org| org.terraform_resources())
}

/// Returns "state kind name" for each row of `drift`.
fn differences(rows: &[Value]) -> Vec<String> {
    rows.iter().map(|row| joined_fields(row, &["/state", "/kind", "/name"])).collect()
}

/// Writes `resources` to a.tfstate, and returns the differences that `drift` finds with that state.
fn drift_from(bed: &TestBed, resources: &[Resource], flags: &str) -> Vec<String> {
    bed.write("a.tfstate", state(resources));
    differences(&bed.rows(&format!("drift --state a.tfstate {flags}")))
}

/// Writes states/NAME.tfstate, with a modification time that is `minutes_ahead` in the future.
fn export_state(bed: &TestBed, name: &str, content: impl AsRef<[u8]>, minutes_ahead: u64) {
    fs::create_dir_all(bed.path("states")).unwrap();
    let file = format!("states/{name}.tfstate");
    bed.write(&file, content);
    set_modified(&bed.path(&file), SystemTime::now() + Duration::from_secs(minutes_ahead * 60));
}

#[test]
fn each_kind_of_difference_is_found_with_its_actor_and_privileged_ones_come_first() {
    let bed = TestBed::watching(managed_org(), "");
    bed.write("a.tfstate", state(&current_resources(&bed)));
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
    assert_eq!(rows.iter().filter(|row| row["privileged"] == true).count(), 4);

    let (undeclared, missing) = rows.split_at(7);
    let expected = [
        "unmanaged database_user root",
        "unmanaged network 0.0.0.0/0",
        "unmanaged team_member bob@example.com",
        "wider user bob@example.com",
        "unmanaged team Data",
        "wider database_user app",
        "wider api_key deployky",
    ];
    assert_eq!(differences(undeclared), expected);
    assert_eq!(column(undeclared, "/actor/name"), ["grace@example.com"; 7]);
    assert!(undeclared.iter().all(|row| row["since"].is_string()));
    assert!(undeclared[0]["address"].is_null());
    assert!(text(&undeclared[3], "/address").starts_with("mongodbatlas_cloud_user_project_assignment.r"));

    assert_eq!(column(missing, "/state"), ["missing"; 2]);
    assert_eq!(column(missing, "/kind"), ["service_account", "custom_role"]);
}

/// Returns a test bed with a database user in dev that was added after the baseline.
fn bed_with_scratch_user() -> TestBed {
    let bed = TestBed::watching(managed_org(), "");
    bed.poll_after(|org| org.grant("dev", DatabaseUser, "scratch", &["read"]));
    bed
}

/// Returns the resources that declare prod's database user app, and nothing else.
fn app_resources(bed: &TestBed) -> Vec<Resource> {
    let mut resources = current_resources(bed);
    resources.retain(|(_, attributes)| attributes["username"] == "app");
    resources
}

#[test]
fn only_what_some_state_manages_there_is_judged() {
    let bed = bed_with_scratch_user();
    let resources = app_resources(&bed);
    assert_eq!(drift_from(&bed, &resources, ""), NONE);
    let run = bed.run("drift --state a.tfstate").exits(0);
    run.says("database users in dev").says("people's roles in dev, prod and Acme");

    assert!(drift_from(&bed, &resources, "--all").contains(&"unmanaged database_user scratch".to_owned()));
    // Bob's role was in the baseline, so it is not known since when he has had it.
    let rows = bed.rows("drift --state a.tfstate --all");
    assert!(rows.iter().any(|row| row["name"] == BOB && row["since"].is_null()));
}

#[test]
fn invitations_data_sources_unknown_types_and_unknown_projects_manage_nothing() {
    let bed = bed_with_scratch_user();
    let prod = bed.id("prod");
    let app_state = state(&app_resources(&bed));

    let invitation_and_unknown_type = state(&[
        ("project_invitation", json!({"project_id": prod, "username": EVE, "roles": READ})),
        ("cluster", json!({"roles": 7})),
    ]);
    let data_source = app_state.replace("\"managed\"", "\"data\"");
    let unknown_project = app_state.replace(&prod, &"0".repeat(24));
    for content in [invitation_and_unknown_type, data_source, unknown_project] {
        bed.write("a.tfstate", content);
        bed.run("drift --state a.tfstate").exits(1).says("manage no access");
        bed.run("scan --state a.tfstate").exits(1).says("manage no access");
    }
}

#[test]
fn several_states_are_combined_including_one_on_standard_input() {
    let bed = bed_with_scratch_user();
    let resources = current_resources(&bed);
    let (first_part, second_part) = resources.split_at(5);
    bed.write("a.tfstate", state(first_part));
    bed.write("b.tfstate", state(second_part));

    // The third state declares Ada's role a second time, with her address in another case.
    let assignment = json!({"project_id": bed.id("prod"), "username": "ADA@example.com", "roles": OWNER});
    bed.write("c.tfstate", state(&[("cloud_user_project_assignment", assignment)]));

    let mut command = bed.command("drift --state a.tfstate c.tfstate --state - --all --format json");
    command.stdin(File::open(bed.path("b.tfstate")).unwrap());
    let rows = Run::of(&mut command).exits(0).rows();
    assert_eq!(differences(&rows), NONE);
}

#[test]
fn older_resource_types_declare_access_but_attributes_that_only_mirror_atlas_do_not() {
    let mut org = managed_org();
    org.set_team("SRE", BOB, true);
    org.grant("prod", Team, "Data", READ);
    org.invite("prod", EVE, READ);
    let sre = org.member(Team, "SRE").id.clone();
    let data = org.member(Team, "Data").id.clone();
    let key = org.member(Key, "deployky").id.clone();
    let robot = org.member(Account, "robot").id.clone();
    let ada = org.member(User, ADA).id.clone();
    let org_id = org.id.clone();
    let prod = org.project_id("prod");
    let dev = org.project_id("dev");
    let bed = TestBed::watching(org, "");

    // The provider copies `project_role_assignments` from Atlas, so Ada's role in dev stays unmanaged.
    let ada_roles =
        json!({"org_roles": ["ORG_MEMBER"], "project_role_assignments": [{"project_id": dev, "project_roles": OWNER}]});
    let teams = json!([{"team_id": sre, "role_names": OWNER}, {"team_id": data, "role_names": READ}]);
    let api_key = json!({"api_key_id": key, "project_id": prod, "role_names": READ, "project_assignment": []});
    let mut resources = vec![
        ("project", json!({"id": prod, "project_owner_id": ada, "teams": teams})),
        ("teams", json!({"org_id": org_id, "team_id": sre, "usernames": [ADA, "Bob@example.com"]})),
        ("project_invitation", json!({"project_id": prod, "username": EVE, "roles": READ})),
        ("cloud_user_project_assignment", json!({"project_id": prod, "username": BOB, "roles": READ})),
        (
            "cloud_user_org_assignment",
            json!({"org_id": org_id, "username": ADA, "roles": ada_roles, "team_ids": [sre]}),
        ),
        ("project_api_key", api_key),
        ("project_service_account", json!({"project_id": prod, "client_id": robot, "roles": READ})),
        ("project_ip_access_list", json!({"project_id": prod, "cidr_block": "", "ip_address": "203.0.113.7"})),
    ];
    let undeclared =
        ["unmanaged user ada@example.com", "unmanaged database_user app", "unmanaged custom_role reporting"];
    assert_eq!(drift_from(&bed, &resources, "--all"), undeclared);

    // A key can also be declared by its public key.
    let (_, api_key) = resources.iter_mut().find(|(kind, _)| *kind == "project_api_key").unwrap();
    *api_key = json!({"public_key": "deployky", "project_assignment": [{"project_id": prod, "role_names": READ}]});

    // Beside the newer assignment types, the lists in `teams` and `project` only mirror Atlas.
    let team_member = json!({"org_id": org_id, "team_id": sre, "user_id": ada, "username": ""});
    resources.push(("cloud_user_team_assignment", team_member));
    resources.push(("team_project_assignment", json!({"project_id": prod, "team_id": sre, "role_names": OWNER})));
    assert_eq!(drift_from(&bed, &resources, ""), ["unmanaged team_member bob@example.com", "unmanaged team Data"]);
}

#[test]
fn access_that_atlas_creates_by_itself_and_the_audits_own_credential_are_not_drift() {
    let mut org = acme();
    org.grant_org(User, ADA, &["ORG_OWNER"]);
    org.grant_org(Key, "terrafrm", &["ORG_GROUP_CREATOR"]);

    // Terraform declares the project prod, but not Ada's role in it.
    let prod = org.project_id("prod");
    let mut resources = org.terraform_resources();
    resources.retain(|(_, attributes)| attributes["username"] != ADA || attributes["project_id"] != prod);
    resources.push(("project", json!({"id": prod, "project_owner_id": null})));

    // No state declares the key's role in the project that it created, the user of Charts, or the audit's account.
    org.grant("prod", Key, "terrafrm", OWNER);
    org.grant("dev", User, "charts+5f00@mongodb.com", READ);
    org.grant_org(Account, "audit", &["ORG_READ_ONLY"]);
    org.member(Account, "audit").id = "mdb_sa_id_0".into();
    org.age();
    let bed = TestBed::watching(org, "");
    assert_eq!(drift_from(&bed, &resources, "--all"), NONE);
    bed.run("drift --state a.tfstate --all").says("made the project: ada@example.com in prod and API key terrafrm");

    // The exemption covers neither a later owner, nor an owner of a project that Terraform did not create.
    bed.poll_after(|org| {
        org.grant("prod", Key, "terrafrm", &[]);
        org.grant_org(Account, "late", &["ORG_GROUP_CREATOR"]);
        org.grant("prod", Account, "late", OWNER);
        org.grant("dev", Key, "terrafrm", OWNER);
    });
    let expected = ["unmanaged api_key terrafrm", "unmanaged service_account late", "unmanaged service_account late"];
    assert_eq!(drift_from(&bed, &resources, "--all"), expected);
}
