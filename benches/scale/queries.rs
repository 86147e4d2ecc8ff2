//! Reading a long history, and emptying a long queue.

use std::process::Stdio;

use sqlx::{ConnectOptions, Connection};

use crate::rig::{Rig, USERS_ONLY, block_on};
use crate::{at_least, at_most, floor, medians, versus};

const DAY_MS: i64 = 86_400_000;

fn rows(rig: &Rig, query: &str) -> Vec<serde_json::Value> {
    serde_json::from_slice(&rig.command(query).stdout(Stdio::piped()).output().unwrap().stdout).unwrap()
}

/// 10,000 seats whose roles change in turn, 1,000 times a day in commits of five, up to now. The rows are copies of
/// real ones, written with SQL because polling that often would take hours. Their hashes are not valid.
fn with_history(events: i64) -> Rig {
    let rig = Rig::new(1, 250, 40, 0);
    rig.configure("", USERS_ONLY);
    rig.time("poll");
    rig.ask("a new owner");
    rig.time("poll");
    let start = chrono::Utc::now().timestamp_millis() - events / 1000 * DAY_MS;
    let sql = format!(
        "CREATE TEMP TABLE seats (seat INTEGER PRIMARY KEY, listing_id, entry_id, name, body);
         INSERT INTO seats SELECT row_number() OVER (ORDER BY seq * 7919 % 10007) - 1, listing_id, entry_id, name, body
             FROM entries WHERE name LIKE 'user%' ORDER BY 1 LIMIT 10000;
         CREATE TEMP TABLE changes AS WITH RECURSIVE c(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM c WHERE n + 1 < {events})
             SELECT n, 100 + n / 5 AS at FROM c;
         UPDATE commits SET at_ms = {start} - 1;
         INSERT INTO commits SELECT at, {start} + n * 86400, 0, 250, 0, 9e12, zeroblob(32) FROM changes WHERE n % 5 = 0;
         UPDATE entries SET until_commit = 100 + seat / 5 FROM seats s WHERE (s.listing_id, s.name) = (entries.listing_id, entries.name);
         INSERT INTO entries (listing_id, entry_id, name, body, from_commit, until_commit, seal)
             SELECT listing_id, entry_id, name, body, at, iif(n + 10000 < {events}, at + 2000, NULL), 0
             FROM changes CROSS JOIN seats ON seat = n % 10000 ORDER BY n;
         INSERT INTO events (commit_seq, body, seal)
             SELECT at, replace((SELECT body FROM events WHERE seq = 2), 'user400@example.com', name), 0
             FROM changes CROSS JOIN seats ON seat = n % 10000 ORDER BY n;"
    );
    block_on(async {
        let mut conn = sqlx::sqlite::SqliteConnectOptions::new().filename(rig.database()).connect().await.unwrap();
        sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&mut conn).await.unwrap();
        conn.close().await.unwrap();
    });
    rig
}

pub fn history() {
    let (short, long) = (with_history(10_000), with_history(1_000_000));
    // DAYS is the middle of each history.
    for (what, query, least_rows) in [
        ("access --at", "access --at DAYSd", 10_000),
        ("access --user", "access --user user123@example.com", 15),
        ("access --at --user", "access --at DAYSd --user user123@example.com", 15),
        ("a day of events", "events --since DAYSd24h --until DAYSd", 990),
    ] {
        let [on_short, on_long] = ["5", "500"].map(|days| query.replace("DAYS", days) + " --format json");
        let found = [rows(&short, &on_short).len(), rows(&long, &on_long).len()];
        assert!(found.iter().all(|count| (least_rows..least_rows + 20).contains(count)), "{what} gave {found:?} rows");
        let [few, many] = medians(15, [&|| short.time(&on_short), &|| long.time(&on_long)]);
        at_most(what, many / few, "× its time with 10,000 events", 2.0, &versus(many, few));
    }
    println!("  the database of 1,000,000 changes is {:.0} MB", long.database_bytes() / 1e6);
}

pub fn drain() {
    let rig = Rig::new(1, 250, 40, 0);
    rig.configure("", USERS_ONLY);
    rig.time("poll");
    rig.ask("503");
    rig.ask("change all");
    assert!(!rig.command("poll").status().unwrap().success());
    rig.time("backup queued.db");
    rig.ask("200");
    let bodies: Vec<String> =
        rows(&rig, "events --type member.* --format json").iter().map(ToString::to_string).collect();
    let drain = || {
        rig.forget();
        std::fs::copy(rig.dir.path().join("queued.db"), rig.database()).unwrap();
        rig.time("deliveries retry")
    };
    let [ours, bare] = medians(5, [&drain, &|| floor::post_loop(&rig.ask("receiver"), &bodies)]);
    assert_eq!((bodies.len(), rig.ask("accepted")), (10_000, "100001".to_owned()));
    at_least("10,000 alerts to one webhook", bare / ours, "× a bare loop's rate", 0.4, &versus(ours, bare));
}

pub fn report() {
    let rig = Rig::new(1, 250, 40, 0);
    rig.ask("owners and teams");
    rig.configure("", "");
    rig.time("poll");
    let (out, command) = (rig.dir.path().join("out"), "report --from 1d --out out");
    let afresh = || drop(std::fs::remove_dir_all(&out));
    let [report, access] = medians(7, [&|| (afresh(), rig.time(command)).1, &|| rig.time("access")]);
    let lines = |name: &str| std::fs::read_to_string(out.join(name)).unwrap().lines().count() - 1;
    println!("  {} rows of access, {} assignments", lines("access.csv"), lines("assignments.csv"));
    at_most("the report", report / access, "× access", 3.0, &versus(report, access));
    at_most("its HTML", out.join("report.html").metadata().unwrap().len() as f64 / 1e6, "MB", 3.0, "");
    afresh();
    at_most("its peak memory", rig.peak_megabytes(command), "MB", 128.0, "");
}

pub fn signing() {
    let rig = Rig::new(1, 250, 40, 0);
    rig.ask("owners and teams");
    rig.configure("", "");
    rig.time("poll");
    rig.time("backup unsigned.db");
    let (path, command) = (|name: &str| rig.dir.path().join(name), "report --from 1d --out out");
    rig.time(command);
    let mut sheet = csv::ReaderBuilder::new().has_headers(false).from_path(path("out/assignments.csv")).unwrap();
    let mut rows: Vec<Vec<String>> = sheet.deserialize().map(Result::unwrap).collect();
    for (heading, value) in [("Decision", "keep"), ("Reviewer", "grace@example.com"), ("Review date", "2026-01-05")] {
        let column = rows[0].iter().position(|it| it == heading).unwrap();
        rows[1..].iter_mut().for_each(|row| row[column] = value.to_owned());
    }
    let mut returned = csv::Writer::from_path(path("returned.csv")).unwrap();
    rows.iter().for_each(|row| returned.write_record(row).unwrap());
    returned.flush().unwrap();

    let afresh = |command: &str| {
        rig.forget();
        std::fs::copy(path("unsigned.db"), rig.database()).unwrap();
        drop(std::fs::remove_dir_all(path("out")));
        rig.time(command)
    };
    let [report, sign] = medians(5, [&|| afresh(command), &|| afresh("review returned.csv --sign Grace")]);
    at_most(
        &format!("signing {} assignments", rows.len() - 1),
        sign / report,
        "× the report",
        1.25,
        &versus(sign, report),
    );
    let event = self::rows(&rig, "events --type review.signed --format json").remove(0);
    at_most("its event", event.to_string().len() as f64, "bytes", 2000.0, "");
}
