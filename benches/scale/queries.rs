//! Measures the commands that work on stored data: queries, deliveries, the report and signing a review.

use std::fs;
use std::process::Stdio;

use serde_json::Value;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use crate::floor;
use crate::measure::{at_least, at_most, medians, ratio_at_most, versus};
use crate::rig::{EVERY_SOURCE, Rig, USERS_ONLY, block_on};
use crate::simulator::Scale;

/// This scale has 10,000 project memberships.
const SCALE: Scale = Scale { orgs: 1, projects: 250, users: 40, delay_ms: 0 };

const DAY_MS: i64 = 86_400_000;
const CHANGES_PER_DAY: i64 = 1000;

const REPORT_COMMAND: &str = "report --from 1d --out out";

struct Query {
    label: &'static str,
    /// The command's arguments. `DAYS` stands for the number of days back to the middle of the history.
    arguments: &'static str,
    /// The result must have at least this many rows, and fewer than 20 more.
    min_rows: usize,
}

const QUERIES: [Query; 4] = [
    Query { label: "access --at", arguments: "access --at DAYSd", min_rows: 10_000 },
    Query { label: "access --user", arguments: "access --user user123@example.com", min_rows: 15 },
    Query { label: "access --at --user", arguments: "access --at DAYSd --user user123@example.com", min_rows: 15 },
    Query { label: "a day of events", arguments: "events --since DAYSd24h --until DAYSd", min_rows: 990 },
];

/// Runs a command that prints a JSON array, and returns its items.
fn json_rows(rig: &Rig, arguments: &str) -> Vec<Value> {
    let output = rig.command(arguments).stdout(Stdio::piped()).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap()
}

pub fn history() {
    let short = rig_with_history(10_000);
    let long = rig_with_history(1_000_000);

    for Query { label, arguments, min_rows } in QUERIES {
        let short_query = arguments.replace("DAYS", "5") + " --format json";
        let long_query = arguments.replace("DAYS", "500") + " --format json";

        let row_counts = [json_rows(&short, &short_query).len(), json_rows(&long, &long_query).len()];
        let expected_counts = min_rows..min_rows + 20;
        assert!(row_counts.iter().all(|count| expected_counts.contains(count)), "{label} gave {row_counts:?} rows");

        let [short_seconds, long_seconds] = medians(15, [&|| short.time(&short_query), &|| long.time(&long_query)]);
        ratio_at_most(label, long_seconds, short_seconds, "× its time with 10,000 events", 2.0);
    }
    println!("  the database of 1,000,000 changes is {:.0} MB", long.database_bytes() / 1e6);
}

/// Builds a history that ends now, in which the roles of 10,000 project memberships change in turn. There are 1,000
/// changes a day, in commits of five.
///
/// The rows are copies of real ones. They are written with SQL because polling that often would take hours, and so
/// their hashes are not valid.
fn rig_with_history(change_count: i64) -> Rig {
    let rig = Rig::new(SCALE);
    rig.configure("", USERS_ONLY);
    rig.run("poll");

    // This change raises the event that all others are copied from.
    rig.simulator.change("a new owner");
    rig.run("poll");

    let sql = history_sql(change_count);
    block_on(async {
        let mut connection = SqliteConnectOptions::new().filename(rig.database()).connect().await.unwrap();
        sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&mut connection).await.unwrap();
        connection.close().await.unwrap();
    });
    rig
}

fn history_sql(change_count: i64) -> String {
    let start_ms = chrono::Utc::now().timestamp_millis() - change_count / CHANGES_PER_DAY * DAY_MS;
    let interval_ms = DAY_MS / CHANGES_PER_DAY;
    format!(
        "-- Number the memberships in a shuffled order.
         CREATE TEMP TABLE memberships (position INTEGER PRIMARY KEY, listing_id, entry_id, name, body);
         INSERT INTO memberships
             SELECT row_number() OVER (ORDER BY seq * 7919 % 10007) - 1, listing_id, entry_id, name, body
             FROM entries WHERE name LIKE 'user%' ORDER BY 1 LIMIT 10000;

         -- Number the changes, and give each its commit. The commits start at 100, after the real ones.
         CREATE TEMP TABLE changes AS
             WITH RECURSIVE c(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM c WHERE n + 1 < {change_count})
             SELECT n, 100 + n / 5 AS at FROM c;

         -- Backdate the real commits, and add the new ones.
         UPDATE commits SET at_ms = {start_ms} - 1;
         INSERT INTO commits
             SELECT at, {start_ms} + n * {interval_ms}, 0, 250, 0, 9e12, zeroblob(32) FROM changes WHERE n % 5 = 0;

         -- Each change ends a membership's entry and starts a new one, which lasts until its next turn.
         UPDATE entries SET until_commit = 100 + position / 5
             FROM memberships m WHERE (m.listing_id, m.name) = (entries.listing_id, entries.name);
         INSERT INTO entries (listing_id, entry_id, name, body, from_commit, until_commit, seal)
             SELECT listing_id, entry_id, name, body, at, iif(n + 10000 < {change_count}, at + 2000, NULL), 0
             FROM changes CROSS JOIN memberships ON position = n % 10000 ORDER BY n;

         -- Each change has a copy of the real event, with its own user's name.
         INSERT INTO events (commit_seq, body, seal)
             SELECT at, replace((SELECT body FROM events WHERE seq = 2), 'user400@example.com', name), 0
             FROM changes CROSS JOIN memberships ON position = n % 10000 ORDER BY n;"
    )
}

pub fn drain() {
    let rig = Rig::new(SCALE);
    rig.configure("", USERS_ONLY);
    rig.run("poll");

    // While the receiver fails, a poll queues 10,000 alerts.
    rig.simulator.set_receiver_status(503);
    rig.simulator.change("change all roles");
    assert!(!rig.command("poll").status().unwrap().success());
    rig.run("backup queued.db");
    rig.simulator.set_receiver_status(200);

    let events = json_rows(&rig, "events --type member.* --format json");
    let bodies: Vec<String> = events.iter().map(Value::to_string).collect();
    let receiver_url = rig.simulator.receiver_url();

    let time_drain = || {
        rig.restore_database("queued.db");
        rig.time("deliveries retry")
    };
    let [drain, floor] = medians(5, [&time_drain, &|| floor::post_loop(&receiver_url, &bodies)]);

    // After the baseline, both jobs delivered every alert in each of the five rounds.
    assert_eq!(bodies.len(), 10_000);
    assert_eq!(rig.simulator.alert_count(), 100_001);
    at_least("10,000 alerts to one webhook", floor / drain, "× a bare loop's rate", 0.4, &versus(drain, floor));
}

fn rig_to_review() -> Rig {
    let rig = Rig::new(SCALE);
    rig.simulator.change("owners and teams");
    rig.configure("", EVERY_SOURCE);
    rig.run("poll");
    rig
}

fn delete_report(rig: &Rig) {
    let _ = fs::remove_dir_all(rig.path("out"));
}

pub fn report() {
    let rig = rig_to_review();

    let time_report = || {
        delete_report(&rig);
        rig.time(REPORT_COMMAND)
    };
    let [report, access] = medians(7, [&time_report, &|| rig.time("access")]);

    let access_rows = count_csv_rows(&rig, "out/access.csv");
    let assignments = count_csv_rows(&rig, "out/assignments.csv");
    println!("  {access_rows} rows of access, {assignments} assignments");
    ratio_at_most("the report", report, access, "× access", 3.0);

    let html_bytes = rig.path("out/report.html").metadata().unwrap().len();
    at_most("its HTML", html_bytes as f64 / 1e6, "MB", 3.0, "");

    delete_report(&rig);
    at_most("its peak memory", rig.peak_megabytes(REPORT_COMMAND), "MB", 128.0, "");
}

/// Counts the lines of a file after its header.
fn count_csv_rows(rig: &Rig, name: &str) -> usize {
    fs::read_to_string(rig.path(name)).unwrap().lines().count() - 1
}

pub fn signing() {
    let rig = rig_to_review();
    rig.run("backup unsigned.db");
    rig.run(REPORT_COMMAND);
    let assignments = write_returned_sheet(&rig);

    let time_from_unsigned = |command: &str| {
        rig.restore_database("unsigned.db");
        delete_report(&rig);
        rig.time(command)
    };
    let [report, signing] = medians(
        5,
        [&|| time_from_unsigned(REPORT_COMMAND), &|| time_from_unsigned("review returned.csv --sign Grace")],
    );
    ratio_at_most(&format!("signing {assignments} assignments"), signing, report, "× the report", 1.25);

    let events = json_rows(&rig, "events --type review.signed --format json");
    at_most("its event", events[0].to_string().len() as f64, "bytes", 2000.0, "");
}

/// Writes returned.csv, in which a reviewer keeps every assignment of the report. It returns their number.
fn write_returned_sheet(rig: &Rig) -> usize {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_path(rig.path("out/assignments.csv")).unwrap();
    let mut rows: Vec<Vec<String>> = reader.deserialize().map(Result::unwrap).collect();

    for (heading, value) in [("Decision", "keep"), ("Reviewer", "grace@example.com"), ("Review date", "2026-01-05")] {
        let column = rows[0].iter().position(|cell| cell == heading).unwrap();
        for row in &mut rows[1..] {
            row[column] = value.to_owned();
        }
    }

    let mut writer = csv::Writer::from_path(rig.path("returned.csv")).unwrap();
    for row in &rows {
        writer.write_record(row).unwrap();
    }
    writer.flush().unwrap();
    rows.len() - 1
}

/// `violations` runs every recommended rule on all that is stored.
pub fn violations() {
    let rig = Rig::new(Scale { users: 500, ..SCALE });
    rig.configure("[policy]\npreset = \"recommended\"", EVERY_SOURCE);
    rig.run("poll");

    let [violations, access] = medians(7, [&|| rig.time("violations"), &|| rig.time("access")]);
    ratio_at_most("violations", violations, access, "× access", 1.0);
}
