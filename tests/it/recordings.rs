//! The binary against responses that MongoDB recorded from the real Atlas. ATLAS_AUDIT_RECORDINGS names their folder.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use crate::harness::*;

const PROJECT: &str = "b0123456789abcdef012345b";

fn recordings() -> BTreeMap<String, Value> {
    let folder =
        std::env::var("ATLAS_AUDIT_RECORDINGS").expect("ATLAS_AUDIT_RECORDINGS must name the recordings' folder");
    let files = [folder.clone(), format!("{folder}/more"), format!("{folder}/standing")]
        .into_iter()
        .flat_map(|folder| std::fs::read_dir(folder).unwrap())
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|e| e == "json"));
    files
        .map(|path| {
            (
                path.file_stem().unwrap().to_str().unwrap().to_owned(),
                serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap(),
            )
        })
        .collect()
}

fn answer(recording: &Value) -> Answer {
    let answer = Answer::with(recording["status"].as_u64().unwrap() as u16, recording["body"].to_string());
    let headers =
        ["content-type", "date", "www-authenticate", "sunset", "deprecation", "ratelimit-limit", "ratelimit-remaining"];
    headers.into_iter().fold(answer, |answer, name| {
        recording["headers"][name].as_str().into_iter().fold(answer, |a, value| a.header(name, value))
    })
}

/// Serves each recording at its own path, and empty lists elsewhere. Gives the names of those that were asked for.
fn replay(bed: &TestBed, recordings: BTreeMap<String, Value>) -> Arc<Mutex<BTreeSet<String>>> {
    let served = Arc::new(Mutex::new(BTreeSet::new()));
    let note = served.clone();
    bed.atlas.intercept(move |request, _| {
        let is_signed = request.header("authorization").contains("nonce=\"669gyxpgL6MGDuSZvQ80Spv3k+Jc99ed\"");
        let fits = |name: &str, recording: &Value| match name {
            "digest-challenge" => !is_signed,
            _ if !is_signed || recording["path"] != request.path() => false,
            // Its one row is also in the next recording, which serves as the second page.
            "org-users-page-with-next" => request.value("pageNum").unwrap() == "1",
            "org-users" => request.value("pageNum").unwrap() == "2",
            "org-events-by-mongodb-staff" | "org-events-service-accounts" if recordings.contains_key("org-events") => {
                false
            }
            _ => true,
        };
        Some(match recordings.iter().find(|(name, recording)| fits(name, recording)) {
            Some((name, recording)) => (note.lock().unwrap().insert(name.clone()), answer(recording)).1,
            None => {
                let body = match request.path().rsplit('/').next().unwrap() {
                    "invites" | "roles" => "[]",
                    "settings" => r#"{"multiFactorAuthRequired": true}"#,
                    _ => r#"{"results": []}"#,
                };
                Answer::with(200, body).header("date", text(&recordings["projects"], "/headers/date"))
            }
        })
    });
    served
}

fn rows(recording: &Value) -> &[Value] {
    recording["body"].as_array().or(recording["body"]["results"].as_array()).unwrap()
}

fn bed_for(projects: &str) -> TestBed {
    let bed = TestBed::new(acme());
    bed.configure("", projects, "");
    bed.rewrite_config(&bed.atlas.service_account(0), &bed.atlas.api_key(0));
    bed
}

#[test]
#[ignore = "needs the recordings"]
fn every_recording_is_read_whole() {
    let all = recordings();
    let owner = |name: &str| text(&all[name], "/path").split('/').nth(5).unwrap().to_owned();
    let bed = bed_for(&format!("projects = [\"*\", \"{}\"]", owner("project")));
    let mut served = all.clone();
    // They were recorded at different moments, so these projects are missing from the list.
    for name in ["project-teams", "project-legacy-invites", "project-access-list"] {
        served.get_mut(name).unwrap()["path"] = json!(text(&all[name], "/path").replace(&owner(name), PROJECT));
    }
    let key = text(&rows(&all["org-api-keys"])[0], "/id");
    let path = format!("{}/{key}/accessList", text(&all["org-api-keys"], "/path"));
    served.get_mut("api-key-access-list").unwrap()["path"] = json!(path);
    let listed = served.get_mut("projects").unwrap()["body"]["results"].as_array_mut().unwrap();
    listed.retain(|project| project["id"] != owner("project"));
    let projects = listed.len() + 1;
    let asked = replay(&bed, served);
    bed.run("poll").exits(0).says(&format!("{projects} projects"));
    // The organization's other two feeds have the next test.
    assert_eq!(*asked.lock().unwrap(), all.keys().filter(|name| !name.starts_with("org-events-")).cloned().collect());
    assert_eq!((types(&bed.new_events()), bed.poll().len()), (vec!["audit.baseline"], 0));

    for (kind, name, key) in [
        ("project_users", "project-users", "/username"),
        ("org_users", "org-users", "/username"),
        ("org_teams", "org-teams", "/name"),
        ("project_teams", "project-teams", "/teamId"),
        ("org_api_keys", "org-api-keys", "/publicKey"),
        ("project_api_keys", "project-api-keys", "/publicKey"),
        ("database_users", "project-database-users", "/username"),
        ("custom_roles", "project-custom-roles", "/roleName"),
        ("network_access", "project-access-list", "/cidrBlock"),
        ("legacy_invitations", "project-legacy-invites", "/username"),
    ] {
        let query = "SELECT body FROM entries JOIN listings ON id = listing_id WHERE kind = ?";
        let stored: Vec<String> =
            block_on(async { sqlx::query_scalar(query).bind(kind).fetch_all(&mut bed.connect().await).await.unwrap() });
        let stored: Vec<Value> = stored.iter().map(|body| serde_json::from_str(body).unwrap()).collect();
        assert_eq!(
            BTreeSet::from_iter(column(&stored, "/name")),
            BTreeSet::from_iter(column(rows(&all[name]), key)),
            "{name}"
        );
        assert!(
            ["org_teams", "network_access"].contains(&kind) || stored.iter().all(|entry| entry["roles"].is_array()),
            "{name}"
        );
    }
    assert!(bed.rows("inventory").iter().any(|item| item["access_list"] == json!(["203.0.113.9/32"])));
    let roles =
        |user: &str| column(&bed.rows(&format!("access --project {PROJECT} --user {user}")), "/role").join(", ");
    assert_eq!(roles("user-253"), "atlasAdmin@admin on snapshotCluster0,snapshotCluster1");
    assert_eq!(
        (roles("person1@example.com"), roles("pubkeyab")),
        ("GROUP_OWNER, GROUP_OWNER".into(), "GROUP_DATA_ACCESS_READ_ONLY".into())
    );
}

/// What the audit makes of the project's feed and one of the organization's, if it has been running since before
/// their first entries and has never seen the key pubkeyab.
fn told_by(feed: &str, change: impl FnOnce(&mut BTreeMap<String, Value>)) -> Vec<Value> {
    let (bed, mut all) = (bed_for(&format!("projects = [\"{PROJECT}\", \"Atlas*\"]")), recordings());
    all.retain(|name, _| !name.starts_with("org-events") || name == feed);
    for name in ["project-api-keys", "org-api-keys"] {
        all.get_mut(name).unwrap()["body"]["results"]
            .as_array_mut()
            .unwrap()
            .retain(|key| key["publicKey"] != "pubkeyab");
    }
    all.values_mut().for_each(|recording| recording["headers"]["date"] = json!("Thu, 01 Jan 2026 00:00:00 GMT"));
    if let Some(staff) = all.get_mut("org-events-by-mongodb-staff") {
        // Its own subject is in the other recordings too.
        staff["body"]["results"][0]["targetUsername"] = json!("staff-removed@example.com");
    }
    let mut before = all.clone();
    before.retain(|name, _| !name.contains("events"));
    change(&mut before);
    replay(&bed, before);
    assert_eq!(types(&bed.poll())[0], "audit.baseline");
    all.values_mut().for_each(|recording| recording["headers"]["date"] = json!("Mon, 10 Aug 2026 23:00:00 GMT"));
    replay(&bed, all);
    bed.poll()
}

#[test]
#[ignore = "needs the recordings"]
fn the_recorded_feeds_name_service_accounts_access_lists_and_mongodbs_staff() {
    let (all, events) = (recordings(), told_by("org-events-service-accounts", |_| {}));
    let entries = |kind: &str| {
        rows(&all["org-events-service-accounts"])
            .iter()
            .filter(|it| text(it, "/eventTypeName").contains(kind))
            .cloned()
            .collect::<Vec<_>>()
    };
    let visitors = BTreeSet::from_iter(column(&events, "/data/principal/id"));
    let created = entries("SERVICE_ACCOUNT_CREATED");
    let came_and_went = column(&entries("SERVICE_ACCOUNT_DELETED"), "/clientId")
        .into_iter()
        .filter(|id| column(&created, "/clientId").contains(id))
        .map(str::to_owned)
        .collect::<Vec<_>>();
    assert!(!came_and_went.is_empty() && came_and_went.iter().all(|id| visitors.contains(id.as_str())), "{events:#?}");
    let on_lists = events.iter().filter(|event| text(event, "/data/setting/name").contains("ACCESS_LIST_ENTRY"));
    assert_eq!(
        on_lists.filter(|event| text(event, "/summary").contains("203.0.113.")).count(),
        entries("ACCESS_LIST_ENTRY").len()
    );

    let leaver = json!({"id": "1", "username": "staff-removed@example.com", "roles": {"orgRoles": ["ORG_OWNER"]}});
    let events = told_by("org-events-by-mongodb-staff", |before| {
        before.get_mut("org-users").unwrap()["body"]["results"].as_array_mut().unwrap().push(leaver);
    });
    let removal = events.iter().find(|event| event["type"] == "member.removed").unwrap();
    assert_eq!(removal["data"]["actor"]["name"], "MongoDB staff");
}

#[test]
#[ignore = "needs the recordings"]
fn the_recorded_feeds_show_what_came_and_went() {
    let mut events = told_by("org-events", |_| {});
    events.retain(|event| {
        !["setting.changed", "invitation.expired", "member.credential_changed"].contains(&text(event, "/type"))
    });
    // Three invitations were deleted through the API, which leaves no entry.
    assert_eq!(events.extract_if(.., |event| event["type"] == "invitation.created").count(), 3);
    assert!(types(&events).iter().all(|kind| *kind == "access.transient"), "{events:#?}");
    for who in ["pubkeyab", "CN=user389"] {
        let told: Vec<_> = events.iter().filter(|event| event["data"]["principal"]["name"] == who).cloned().collect();
        assert_eq!(column(&told, "/data/actor/name"), ["pubkeyaa"], "{who} in {events:#?}");
    }
}

#[test]
#[ignore = "needs the recordings"]
fn the_simulator_uses_only_fields_that_atlas_was_seen_to_send() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.invite("prod", "old@example.com", READ);
    org.member(User, "old@example.com").legacy = true;
    [Team, Key, DatabaseUser].into_iter().for_each(|kind| org.grant("prod", kind, "x", READ));
    org.set_access_list(Key, "x", "203.0.113.9/32", true);
    org.member(Key, "x").last_auth = None;
    org.set_network("prod", "0.0.0.0/0", true);
    org.set_custom_role("prod", "custom", &["FIND@sales"]);
    let bed = TestBed::new(org);
    let (sender, answers) = std::sync::mpsc::channel();
    bed.atlas.intercept(move |request, state| {
        let answer = state.answer(request);
        sender.send(json!({"path": request.path(), "body": serde_json::from_slice::<Value>(&answer.body).unwrap_or_default()})).unwrap();
        Some(answer)
    });
    bed.run("check").exits(0);
    let endpoint = |recording: &Value| {
        text(recording, "/path").split('/').filter(|part| part.len() != 24).collect::<Vec<_>>().join("/")
    };
    let fields = |recordings: &[Value], wanted: &str| -> BTreeSet<String> {
        let alike = recordings
            .iter()
            .filter(|r| endpoint(r) == wanted && (r["body"].is_array() || r["body"]["results"].is_array()));
        alike.flat_map(rows).flat_map(|row| row.as_object().unwrap().keys().cloned()).collect()
    };
    let (real, simulated): (Vec<Value>, Vec<Value>) =
        (recordings().into_values().collect(), answers.try_iter().collect());
    // The recorded project has no invitations, and every recorded change was made with an API key.
    let unseen = BTreeSet::from(["invitationCreatedAt", "invitationExpiresAt", "inviterUsername"].map(String::from));
    for wanted in real.iter().map(endpoint).filter(|path| !path.ends_with("/events")) {
        let ours = fields(&simulated, &wanted);
        assert!(!ours.is_empty() && ours.is_subset(&(&fields(&real, &wanted) | &unseen)), "{wanted}: {ours:?}");
    }
}
