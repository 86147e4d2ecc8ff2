//! The binary against responses that MongoDB recorded from the real Atlas. ATLAS_AUDIT_RECORDINGS names their folder.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use crate::harness::*;

const PROJECT: &str = "b0123456789abcdef012345b";

fn recordings() -> BTreeMap<String, Value> {
    let folder =
        std::env::var("ATLAS_AUDIT_RECORDINGS").expect("ATLAS_AUDIT_RECORDINGS must name the recordings' folder");
    let files = std::fs::read_dir(folder)
        .unwrap()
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
fn replay(bed: &Bed, recordings: BTreeMap<String, Value>) -> Arc<Mutex<BTreeSet<String>>> {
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
            _ => true,
        };
        Some(match recordings.iter().find(|(name, recording)| fits(name, recording)) {
            Some((name, recording)) => (note.lock().unwrap().insert(name.clone()), answer(recording)).1,
            None => Answer::with(200, if request.path().ends_with("/invites") { "[]" } else { r#"{"results": []}"# })
                .header("date", "Mon, 10 Aug 2026 03:07:00 GMT"),
        })
    });
    served
}

fn rows(recording: &Value) -> &[Value] {
    recording["body"].as_array().or(recording["body"]["results"].as_array()).unwrap()
}

fn bed_for(projects: &str) -> Bed {
    let bed = Bed::new(acme());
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
    // They were recorded at different moments, so these two projects are missing from the list.
    for name in ["project-teams", "project-legacy-invites"] {
        served.get_mut(name).unwrap()["path"] = json!(text(&all[name], "/path").replace(&owner(name), PROJECT));
    }
    let listed = served.get_mut("projects").unwrap()["body"]["results"].as_array_mut().unwrap();
    listed.retain(|project| project["id"] != owner("project"));
    let projects = listed.len() + 1;
    let asked = replay(&bed, served);
    bed.run("poll").exits(0).says(&format!("{projects} projects"));
    assert_eq!(*asked.lock().unwrap(), all.keys().cloned().collect());
    assert_eq!((types(&bed.news()), bed.poll().len()), (vec!["audit.baseline"], 0));

    for (kind, name, key) in [
        ("project_users", "project-users", "/username"),
        ("org_users", "org-users", "/username"),
        ("org_teams", "org-teams", "/name"),
        ("project_teams", "project-teams", "/teamId"),
        ("org_api_keys", "org-api-keys", "/publicKey"),
        ("project_api_keys", "project-api-keys", "/publicKey"),
        ("database_users", "project-database-users", "/username"),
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
        assert!(kind == "org_teams" || stored.iter().all(|entry| entry["roles"].is_array()), "{name}");
    }
    let roles =
        |user: &str| column(&bed.rows(&format!("access --project {PROJECT} --user {user}")), "/role").join(", ");
    assert_eq!(roles("user-253"), "atlasAdmin@admin on snapshotCluster0,snapshotCluster1");
    assert_eq!(
        (roles("person1@example.com"), roles("pubkeyab")),
        ("GROUP_OWNER, GROUP_OWNER".into(), "GROUP_DATA_ACCESS_READ_ONLY".into())
    );
}

#[test]
#[ignore = "needs the recordings"]
fn the_recorded_feeds_show_what_came_and_went() {
    let (bed, mut all) = (bed_for(&format!("projects = [\"{PROJECT}\", \"Atlas*\"]")), recordings());
    replay(&bed, all.clone());
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    // As if the audit had been running since before the feeds' first entries, and had never seen this key.
    bed.sql("UPDATE listings SET first_ms = 0; DELETE FROM entries WHERE name = 'pubkeyab'");
    for name in ["project-api-keys", "org-api-keys"] {
        all.get_mut(name).unwrap()["body"]["results"]
            .as_array_mut()
            .unwrap()
            .retain(|key| key["publicKey"] != "pubkeyab");
    }
    replay(&bed, all);
    let events = bed.poll();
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
    let bed = Bed::new(org);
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
