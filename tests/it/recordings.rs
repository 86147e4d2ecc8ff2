//! Tests the binary against responses that MongoDB recorded from the real Atlas. ATLAS_AUDIT_RECORDINGS names their
//! folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::{Arc, Mutex};

use atlas_audit::fake_atlas::Request;

use crate::harness::*;

/// The project that most recordings belong to.
const PROJECT: &str = "b0123456789abcdef012345b";
/// The nonce of the recorded Digest challenge, as a request that answers the challenge repeats it.
const RECORDED_NONCE: &str = "nonce=\"669gyxpgL6MGDuSZvQ80Spv3k+Jc99ed\"";
const REPLAYED_HEADERS: [&str; 7] =
    ["content-type", "date", "www-authenticate", "sunset", "deprecation", "ratelimit-limit", "ratelimit-remaining"];

/// The recordings by file name, without the extension. Each has a `path`, a `status`, `headers` and a `body`.
type Recordings = BTreeMap<String, Value>;

fn load_recordings() -> Recordings {
    let root =
        std::env::var("ATLAS_AUDIT_RECORDINGS").expect("ATLAS_AUDIT_RECORDINGS must name the recordings' folder");

    let mut recordings = Recordings::new();
    for folder in [".", "more", "standing"] {
        for entry in std::fs::read_dir(Path::new(&root).join(folder)).unwrap() {
            let path = entry.unwrap().path();
            if path.extension().is_some_and(|extension| extension == "json") {
                let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
                let recording = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
                recordings.insert(name, recording);
            }
        }
    }
    recordings
}

/// Returns the rows of a recorded list, which is either a bare array or a page with `results`.
fn list_rows(recording: &Value) -> Option<&Vec<Value>> {
    let body = &recording["body"];
    body.as_array().or(body["results"].as_array())
}

fn rows(recording: &Value) -> &[Value] {
    list_rows(recording).unwrap()
}

fn results_mut<'a>(recordings: &'a mut Recordings, name: &str) -> &'a mut Vec<Value> {
    recordings.get_mut(name).unwrap()["body"]["results"].as_array_mut().unwrap()
}

/// Returns the id in a path such as /api/atlas/v2/groups/ID/teams.
fn project_id_in_path(recording: &Value) -> &str {
    text(recording, "/path").split('/').nth(5).unwrap()
}

fn set_date(recordings: &mut Recordings, date: &str) {
    for recording in recordings.values_mut() {
        recording["headers"]["date"] = json!(date);
    }
}

fn recorded_answer(recording: &Value) -> Answer {
    let status = recording["status"].as_u64().unwrap() as u16;
    let mut answer = Answer::with(status, recording["body"].to_string());
    for name in REPLAYED_HEADERS {
        if let Some(value) = recording["headers"][name].as_str() {
            answer = answer.header(name, value);
        }
    }
    answer
}

/// Returns the answer to a request that has no recording: an empty list, or minimal settings.
fn default_answer(recordings: &Recordings, request: &Request) -> Answer {
    let body = match request.path().rsplit('/').next().unwrap() {
        "invites" | "roles" => "[]",
        "settings" => r#"{"multiFactorAuthRequired": true}"#,
        _ => r#"{"results": []}"#,
    };
    Answer::with(200, body).header("date", text(&recordings["projects"], "/headers/date"))
}

/// Returns whether the recording called `name` is the answer to this request.
fn is_answer_to(recordings: &Recordings, name: &str, request: &Request) -> bool {
    let is_authenticated = request.header("authorization").contains(RECORDED_NONCE);
    if name == "digest-challenge" {
        return !is_authenticated;
    }
    if !is_authenticated || recordings[name]["path"] != request.path() {
        return false;
    }

    match name {
        // The only row of this recording is also in "org-users", which serves as the second page.
        "org-users-page-with-next" => request.value("pageNum").unwrap() == "1",
        "org-users" => request.value("pageNum").unwrap() == "2",
        // The three recordings of the organization's feed have the same path.
        "org-events-by-mongodb-staff" | "org-events-service-accounts" => !recordings.contains_key("org-events"),
        _ => true,
    }
}

/// Serves each recording at its own path, and empty lists elsewhere. The returned set collects the names of the
/// recordings that are requested.
fn serve(bed: &TestBed, recordings: Recordings) -> Arc<Mutex<BTreeSet<String>>> {
    let requested = Arc::new(Mutex::new(BTreeSet::new()));
    let requested_in_hook = Arc::clone(&requested);
    bed.atlas.intercept(move |request, _| {
        let Some(name) = recordings.keys().find(|name| is_answer_to(&recordings, name, request)) else {
            return Some(default_answer(&recordings, request));
        };
        requested_in_hook.lock().unwrap().insert(name.clone());
        Some(recorded_answer(&recordings[name]))
    });
    requested
}

/// Returns a test bed that signs in with an API key, because the recorded challenge is for Digest.
fn bed_with_api_key(org_settings: &str) -> TestBed {
    let bed = TestBed::new(acme());
    bed.configure("", org_settings, "");
    bed.rewrite_config(&bed.atlas.service_account(0), &bed.atlas.api_key(0));
    bed
}

/// Edits the recordings so that one poll requests them all. They were made at different moments, so some belong to a
/// project or a key that the recorded lists lack.
fn make_all_reachable(recordings: &mut Recordings) {
    for name in ["project-teams", "project-legacy-invites", "project-access-list"] {
        let recording = recordings.get_mut(name).unwrap();
        let path = text(recording, "/path").replace(project_id_in_path(recording), PROJECT);
        recording["path"] = json!(path);
    }

    let keys = &recordings["org-api-keys"];
    let path = format!("{}/{}/accessList", text(keys, "/path"), text(&rows(keys)[0], "/id"));
    recordings.get_mut("api-key-access-list").unwrap()["path"] = json!(path);

    // A single project is requested only if the config names it and the list lacks it.
    let single_project = project_id_in_path(&recordings["project"]).to_owned();
    results_mut(recordings, "projects").retain(|project| project["id"] != single_project);
}

/// Returns the entries that the database holds for one kind of listing.
fn stored_entries(bed: &TestBed, kind: &str) -> Vec<Value> {
    let query = "SELECT body FROM entries JOIN listings ON id = listing_id WHERE kind = ?";
    let bodies: Vec<String> = block_on(async {
        let mut connection = bed.connect().await;
        sqlx::query_scalar(query).bind(kind).fetch_all(&mut connection).await.unwrap()
    });
    bodies.iter().map(|body| serde_json::from_str(body).unwrap()).collect()
}

fn assert_all_rows_are_stored(bed: &TestBed, recordings: &Recordings) {
    for (kind, recording, name_field) in [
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
        let entries = stored_entries(bed, kind);
        let stored_names = BTreeSet::from_iter(column(&entries, "/name"));
        let recorded_names = BTreeSet::from_iter(column(rows(&recordings[recording]), name_field));
        assert_eq!(stored_names, recorded_names, "{recording}");

        let has_roles = !["org_teams", "network_access"].contains(&kind);
        if has_roles {
            assert!(entries.iter().all(|entry| entry["roles"].is_array()), "{recording}");
        }
    }
}

#[test]
#[ignore = "needs the recordings"]
fn every_recording_is_read_completely() {
    let recordings = load_recordings();
    let bed = bed_with_api_key(&format!("projects = [\"*\", \"{}\"]", project_id_in_path(&recordings["project"])));
    let mut reachable = recordings.clone();
    make_all_reachable(&mut reachable);
    let project_count = rows(&reachable["projects"]).len() + 1;

    let requested = serve(&bed, reachable);
    bed.run("poll").exits(0).says(&format!("{project_count} projects"));

    // The other two recordings of the organization's feed have tests of their own.
    let expected = recordings.keys().filter(|name| !name.starts_with("org-events-")).cloned().collect();
    assert_eq!(*requested.lock().unwrap(), expected);
    assert_eq!(types(&bed.new_events()), ["audit.baseline"]);
    assert_eq!(types(&bed.poll()), NONE);

    assert_all_rows_are_stored(&bed, &recordings);
    assert!(bed.rows("inventory").iter().any(|item| item["access_list"] == json!(["203.0.113.9/32"])));

    let access_of = |user: &str| bed.rows(&format!("access --project {PROJECT} --user {user}"));
    assert_eq!(column(&access_of("user-253"), "/role"), ["atlasAdmin@admin on snapshotCluster0,snapshotCluster1"]);
    assert_eq!(column(&access_of("person1@example.com"), "/role"), ["GROUP_OWNER", "GROUP_OWNER"]);
    assert_eq!(column(&access_of("pubkeyab"), "/role"), ["GROUP_DATA_ACCESS_READ_ONLY"]);
}

/// Returns the events that result from the project's feed and one recording of the organization's feed. The audit takes
/// its baseline before the feeds' first entries, and no listing ever shows it the key pubkeyab. `edit_baseline` changes
/// the recordings that the baseline is read from.
fn events_from_feed(org_feed: &str, edit_baseline: impl FnOnce(&mut Recordings)) -> Vec<Value> {
    let bed = bed_with_api_key(&format!("projects = [\"{PROJECT}\", \"Atlas*\"]"));

    let mut recordings = load_recordings();
    recordings.retain(|name, _| !name.starts_with("org-events") || name == org_feed);
    for name in ["project-api-keys", "org-api-keys"] {
        results_mut(&mut recordings, name).retain(|key| key["publicKey"] != "pubkeyab");
    }
    if let Some(staff_feed) = recordings.get_mut("org-events-by-mongodb-staff") {
        // The user whom this entry removes is still listed in the other recordings, so it needs another target.
        staff_feed["body"]["results"][0]["targetUsername"] = json!("staff-removed@example.com");
    }

    let mut baseline = recordings.clone();
    baseline.retain(|name, _| !name.contains("events"));
    set_date(&mut baseline, "Thu, 01 Jan 2026 00:00:00 GMT");
    edit_baseline(&mut baseline);
    serve(&bed, baseline);
    assert_eq!(types(&bed.poll())[0], "audit.baseline");

    set_date(&mut recordings, "Mon, 10 Aug 2026 23:00:00 GMT");
    serve(&bed, recordings);
    bed.poll()
}

/// Returns the entries of a recorded feed whose type contains `type_part`.
fn feed_entries(feed: &Value, type_part: &str) -> Vec<Value> {
    rows(feed).iter().filter(|entry| text(entry, "/eventTypeName").contains(type_part)).cloned().collect()
}

#[test]
#[ignore = "needs the recordings"]
fn events_from_a_recorded_feed_name_service_accounts_and_access_list_entries() {
    let recordings = load_recordings();
    let feed = &recordings["org-events-service-accounts"];
    let events = events_from_feed("org-events-service-accounts", |_| {});

    let creations = feed_entries(feed, "SERVICE_ACCOUNT_CREATED");
    let deletions = feed_entries(feed, "SERVICE_ACCOUNT_DELETED");
    let created_ids = BTreeSet::from_iter(column(&creations, "/clientId"));
    let deleted_ids = BTreeSet::from_iter(column(&deletions, "/clientId"));
    let transient_ids = &created_ids & &deleted_ids;
    let reported_ids = BTreeSet::from_iter(column(&events, "/data/principal/id"));
    assert!(!transient_ids.is_empty());
    assert!(transient_ids.is_subset(&reported_ids), "{events:#?}");

    let access_list_events = events
        .iter()
        .filter(|event| text(event, "/data/setting/name").contains("ACCESS_LIST_ENTRY"))
        .filter(|event| text(event, "/summary").contains("203.0.113."));
    assert_eq!(access_list_events.count(), feed_entries(feed, "ACCESS_LIST_ENTRY").len());
}

#[test]
#[ignore = "needs the recordings"]
fn a_recorded_removal_by_mongodb_staff_names_them_as_its_actor() {
    let leaver = json!({"id": "1", "username": "staff-removed@example.com", "roles": {"orgRoles": ["ORG_OWNER"]}});
    let events =
        events_from_feed("org-events-by-mongodb-staff", |baseline| results_mut(baseline, "org-users").push(leaver));

    let removal = events.iter().find(|event| event["type"] == "member.removed").unwrap();
    assert_eq!(removal["data"]["actor"]["name"], "MongoDB staff");
}

#[test]
#[ignore = "needs the recordings"]
fn the_recorded_feeds_show_transient_access() {
    let mut events = events_from_feed("org-events", |_| {});
    let unrelated_types = ["setting.changed", "invitation.expired", "member.credential_changed"];
    events.retain(|event| !unrelated_types.contains(&text(event, "/type")));

    // Three invitations were deleted through the API, which leaves no feed entry.
    let invitation_count = events.extract_if(.., |event| event["type"] == "invitation.created").count();
    assert_eq!(invitation_count, 3);

    assert!(types(&events).iter().all(|kind| *kind == "access.transient"), "{events:#?}");
    for principal in ["pubkeyab", "CN=user389"] {
        let actors: Vec<&str> = events
            .iter()
            .filter(|event| event["data"]["principal"]["name"] == principal)
            .map(|event| text(event, "/data/actor/name"))
            .collect();
        assert_eq!(actors, ["pubkeyaa"], "{principal} in {events:#?}");
    }
}

/// Returns an organization that has at least one row in each list that was recorded.
fn org_with_every_listing() -> Org {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.invite("prod", "old@example.com", READ);
    org.member(User, "old@example.com").legacy = true;
    for kind in [Team, Key, DatabaseUser] {
        org.grant("prod", kind, "x", READ);
    }
    org.set_access_list(Key, "x", "203.0.113.9/32", true);
    org.member(Key, "x").last_auth = None;
    org.set_network("prod", "0.0.0.0/0", true);
    org.set_custom_role("prod", "custom", &["FIND@sales"]);
    org
}

/// Runs `check`, and returns the simulator's answers with a `path` and a `body`, like recordings.
fn record_simulator(org: Org) -> Vec<Value> {
    let bed = TestBed::new(org);
    let (sender, recordings) = std::sync::mpsc::channel();
    bed.atlas.intercept(move |request, state| {
        let answer = state.answer(request);
        let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        sender.send(json!({"path": request.path(), "body": body})).unwrap();
        Some(answer)
    });

    bed.run("check").exits(0);
    recordings.try_iter().collect()
}

/// Returns a recording's path without the ids in it.
fn endpoint_of(recording: &Value) -> String {
    const ID_LENGTH: usize = 24;
    let segments: Vec<&str> = text(recording, "/path").split('/').filter(|part| part.len() != ID_LENGTH).collect();
    segments.join("/")
}

/// Returns the names of the fields in the rows that were recorded for an endpoint.
fn field_names<'a>(recordings: &'a [Value], endpoint: &str) -> BTreeSet<&'a str> {
    let mut names = BTreeSet::new();
    for recording in recordings.iter().filter(|recording| endpoint_of(recording) == endpoint) {
        let Some(rows) = list_rows(recording) else {
            continue;
        };
        for row in rows {
            names.extend(row.as_object().unwrap().keys().map(String::as_str));
        }
    }
    names
}

#[test]
#[ignore = "needs the recordings"]
fn the_simulator_uses_only_fields_that_atlas_was_seen_to_send() {
    let simulated = record_simulator(org_with_every_listing());
    let real: Vec<Value> = load_recordings().into_values().collect();

    // The recorded project has no invitations, so these fields could not be recorded.
    let invitation_fields = ["invitationCreatedAt", "invitationExpiresAt", "inviterUsername"];
    for endpoint in real.iter().map(endpoint_of) {
        // Every recorded change was made with an API key, so the recorded feeds lack the fields of other actors.
        if endpoint.ends_with("/events") {
            continue;
        }
        let mut allowed = field_names(&real, &endpoint);
        allowed.extend(invitation_fields);

        let used = field_names(&simulated, &endpoint);
        assert!(!used.is_empty(), "{endpoint}");
        assert!(used.is_subset(&allowed), "{endpoint}: {used:?}");
    }
}
