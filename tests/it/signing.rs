//! Tests how the sheets of several reviewers are merged, how a review is signed, and what is stored of it.

use std::ops::Range;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use crate::followup::{as_csv, decided, sheet, under_review};
use crate::harness::*;
use crate::site::serving;

/// The cells of a sheet. Row 0 holds the headings.
type Rows = Vec<Vec<String>>;

fn column_index(rows: &Rows, wanted: &str) -> usize {
    rows[0].iter().position(|heading| heading == wanted).unwrap()
}

/// Writes `value` under `heading` in a range of rows.
fn set_cells(rows: &mut Rows, range: Range<usize>, heading: &str, value: &str) {
    let index = column_index(rows, heading);
    for row in &mut rows[range] {
        row[index] = value.to_owned();
    }
}

/// Returns the sheet `assignments` with a decision and today's date in every row, from a reviewer who has no access.
/// `revoked` selects the rows to revoke, as it does for [`decided`].
pub fn filled_in(bed: &TestBed, revoked: &[&str]) -> Rows {
    let mut rows = decided(bed, revoked);
    let row_count = rows.len();
    let today = chrono::Utc::now().date_naive().to_string();
    set_cells(&mut rows, 1..row_count, "Reviewer", "grace@example.com");
    set_cells(&mut rows, 1..row_count, "Review date", &today);
    rows
}

#[test]
fn merged_sheets_ignore_blank_decisions_and_count_a_disagreement_as_revoke() {
    let bed = under_review();
    // Each reviewer leaves six rows blank. Both decide the last row, and they disagree.
    let mut first = filled_in(&bed, &[]);
    let mut second = filled_in(&bed, &["app"]);
    set_cells(&mut first, 1..7, "Decision", "");
    set_cells(&mut second, 7..13, "Decision", "");
    bed.write("one.csv", as_csv(&first, b','));
    bed.write("other.xlsx", workbook(&second));

    for files in ["one.csv other.xlsx", "other.xlsx one.csv"] {
        let run = bed.run(&format!("review {files} --format json")).exits(1);
        let rows = run.says("kept in row 14 of one.csv and revoked in row 14 of other.xlsx").rows();
        assert_eq!(column(&rows, "/state"), ["outstanding"]);
        assert_eq!(column(&rows, "/principal/name"), ["app"]);
    }

    // Sheets from different reports cannot be merged.
    bed.poll_after(|org| org.grant("dev", User, BOB, READ));
    bed.run("report --from 1d --out later").exits(0);
    bed.run("review one.csv later/assignments.csv").exits(2).says("another report than one.csv");
}

#[test]
fn each_obstacle_to_signing_is_named_with_its_file_and_row() {
    let bed = under_review();
    for (row, heading, value, obstacle, code_without_signing) in [
        (2, "Decision", "", "is undecided", 1),
        (13, "Decision", "revoke", "is outstanding", 1),
        (3, "Reviewer", "", "has no reviewer", 0),
        (3, "Review date", "", "has no date", 0),
        (3, "Review date", "soon", "no day", 0),
        // Ada reviews her own role.
        (1, "Reviewer", "ADA@example.com", "no reason under Note", 0),
        (1, "Reviewer", "Ada Lovelace", "no reason under Note", 0),
        // Bob reviews the role of a team that he is in.
        (7, "Reviewer", BOB, "no reason under Note", 0),
    ] {
        let mut rows = filled_in(&bed, &[]);
        set_cells(&mut rows, row..row + 1, heading, value);
        bed.write("back.csv", as_csv(&rows, b','));
        let location = format!("row {} of back.csv", row + 1);
        bed.run("review back.csv --sign Grace").exits(1).says(&location).says(obstacle);

        // A run that succeeds without signing must still warn about the row.
        let unsigned = bed.run("review back.csv").exits(code_without_signing);
        if code_without_signing == 0 {
            assert!(unsigned.err.contains(&location), "{unsigned:?}");
        }
    }
    assert!(bed.rows("reviews").is_empty());

    // Grace reviews a key that she owns, which needs a reason.
    bed.configure("", "", "[[owners]]\nprincipal = \"abcdwxyz\"\nowner = \"grace@example.com\"");
    let mut rows = filled_in(&bed, &[]);
    bed.write("back.csv", as_csv(&rows, b','));
    bed.run("review back.csv --sign Grace").exits(1).says("row 13 of back.csv");

    set_cells(&mut rows, 12..13, "Note", "Nobody else runs the deployment");
    bed.write("back.csv", as_csv(&rows, b','));
    bed.run("review back.csv --sign Grace").exits(0).says("13 kept, 0 revoked");
}

/// Checks that the command line, the API and the site all show one review of 13 rows, signed by "Grace <b>".
fn assert_review_is_listed(bed: &TestBed, site: &str) {
    let reviews = bed.rows("reviews");
    assert_eq!(column(&reviews, "/signer"), ["Grace <b>"]);
    let decisions = bed.rows(&format!("reviews {}", text(&reviews[0], "/id")));
    assert_eq!(column(&decisions, "/reviewer"), ["grace@example.com"; 13]);

    let api_page = get(&format!("{site}/api/v1/reviews"), &[]);
    assert_eq!(serde_json::from_str::<Vec<Value>>(&api_page.body).unwrap(), reviews);
    assert!(get(&format!("{site}/reviews"), &[]).body.contains("Grace &lt;b&gt;"));
}

#[test]
fn a_review_is_signed_once_while_the_daemon_runs_and_is_shown_everywhere() {
    let bed = under_review();
    let file = as_csv(&filled_in(&bed, &["app"]), b',');
    bed.write("back.csv", &file);
    bed.write("copy.csv", &file);
    bed.poll_after(|org| org.grant("prod", DatabaseUser, "app", &[]));
    let (mut daemon, site) = serving(&bed, "");
    bed.new_events();

    // A second signature for the same content only names the first signer.
    let signer = "Grace <b>";
    Run::of(bed.command("review back.csv --sign").arg(signer)).exits(0).says("12 kept, 1 revoked");
    bed.run("review copy.csv back.csv --sign Else").exits(0).says(signer);

    let event = bed.wait_for("review.signed").pop().unwrap();
    assert_eq!(text(&event, "/data/review/files/0/sha256"), hex::encode(Sha256::digest(&file)));
    let payload = event.to_string();
    assert!(!payload.contains("as_0"), "the event holds no assignment id");
    assert!(!payload.contains(BOB), "the event names no reviewed principal");
    assert_review_is_listed(&bed, &site);

    // The daemon continues the hash chain after the other process's commit.
    bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
    bed.wait_for("member.added");
    daemon.stop("TERM");
    bed.run("verify").exits(0);

    // The next report shows the decisions. Only Bob's new role has none.
    bed.run("report --from 1d --out next").exits(0);
    assert!(bed.read("next/reviews.csv").contains(signer));
    let rows = sheet(&bed, "next/assignments.csv");
    let last_decision = column_index(&rows, "Last decision");
    let kept_rows = rows[1..].iter().filter(|row| row[last_decision].starts_with("keep, by grace@example.com"));
    assert_eq!(kept_rows.count(), 12);
    assert_eq!(rows.len(), 14);

    bed.sql("UPDATE entries SET body = replace(body, 'revoke', 'keep') WHERE body LIKE '%grace@%'");
    bed.run("verify").exits(1);
}

/// Polls with `review_every` set to `interval`, and returns the type and severity of each event about that rule.
fn poll_with_review_interval(bed: &TestBed, interval: &str) -> Vec<String> {
    bed.configure("", "", &format!("[policy]\nreview_every = \"{interval}\""));
    let mut events = bed.poll();
    events.retain(|event| event["data"]["rule"] == "review_every");
    types_and_severities(&events)
}

#[test]
fn a_review_is_overdue_until_one_is_signed() {
    let bed = under_review();
    let started = Instant::now();
    bed.write("back.csv", as_csv(&filled_in(&bed, &[]), b','));
    assert_eq!(poll_with_review_interval(&bed, "90d"), NONE);

    std::thread::sleep(Duration::from_secs(5));
    assert_eq!(poll_with_review_interval(&bed, "5s"), ["policy.violated warning"]);

    bed.run("review back.csv --sign Grace").exits(0);
    // The history is older than this interval and the review is not, so only the review can resolve the violation.
    let interval = format!("{}s", started.elapsed().as_secs());
    assert_eq!(poll_with_review_interval(&bed, &interval), ["policy.resolved info"]);
}
