//! A review from several reviewers, its signature, and what is kept of it.

use sha2::{Digest, Sha256};

use crate::followup::{as_csv, decided, sheet, under_review};
use crate::harness::*;

type Rows = Vec<Vec<String>>;

fn set(rows: &mut Rows, which: std::ops::Range<usize>, heading: &str, value: &str) {
    let column = rows[0].iter().position(|it| it == heading).unwrap();
    rows[which].iter_mut().for_each(|row| row[column] = value.to_owned());
}

/// Every row, by someone who has no access.
pub fn filled_in(bed: &TestBed, revoked: &[&str]) -> Rows {
    let mut rows = decided(bed, revoked);
    let all = 1..rows.len();
    set(&mut rows, all.clone(), "Reviewer", "grace@example.com");
    set(&mut rows, all, "Review date", &chrono::Utc::now().date_naive().to_string());
    rows
}

#[test]
fn a_blank_gives_way_and_a_disagreement_counts_as_revoke() {
    let bed = under_review();
    let (mut one, mut other) = (filled_in(&bed, &[]), filled_in(&bed, &["app"]));
    set(&mut one, 1..7, "Decision", "");
    set(&mut other, 7..13, "Decision", "");
    bed.write("one.csv", as_csv(&one, b','));
    bed.write("other.xlsx", workbook(&other));
    for files in ["one.csv other.xlsx", "other.xlsx one.csv"] {
        let run = bed.run(&format!("review {files} --format json")).exits(1);
        let rows = run.says("kept in row 14 of one.csv and revoked in row 14 of other.xlsx").rows();
        assert_eq!((column(&rows, "/state"), column(&rows, "/principal/name")), (vec!["outstanding"], vec!["app"]));
    }

    bed.poll_after(|org| org.grant("dev", User, BOB, READ));
    bed.run("report --from 1d --out later").exits(0);
    bed.run("review one.csv later/assignments.csv").exits(2).says("another report than one.csv");
}

#[test]
fn what_is_in_the_way_of_signing_is_named_by_file_and_row() {
    let bed = under_review();
    for (row, heading, value, obstacle, plain_code) in [
        (2, "Decision", "", "is undecided", 1),
        (13, "Decision", "revoke", "is outstanding", 1),
        (3, "Reviewer", "", "has no reviewer", 0),
        (3, "Review date", "", "has no date", 0),
        (3, "Review date", "soon", "no day", 0),
        (1, "Reviewer", "ADA@example.com", "no reason under Note", 0),
        (1, "Reviewer", "Ada Lovelace", "no reason under Note", 0),
        // The role of a team that he is in.
        (7, "Reviewer", BOB, "no reason under Note", 0),
    ] {
        let mut rows = filled_in(&bed, &[]);
        set(&mut rows, row..row + 1, heading, value);
        bed.write("back.csv", as_csv(&rows, b','));
        let place = format!("row {} of back.csv", row + 1);
        bed.run("review back.csv --sign Grace").exits(1).says(&place).says(obstacle);
        let plain = bed.run("review back.csv").exits(plain_code);
        assert!(plain_code == 1 || plain.err.contains(&place), "{plain:?}");
    }
    assert_eq!(bed.rows("reviews"), [] as [Value; 0]);

    bed.configure("", "", "[[owners]]\nprincipal = \"abcdwxyz\"\nowner = \"grace@example.com\"");
    let mut rows = filled_in(&bed, &[]);
    bed.write("back.csv", as_csv(&rows, b','));
    bed.run("review back.csv --sign Grace").exits(1).says("row 13 of back.csv");
    set(&mut rows, 12..13, "Note", "Nobody else runs the deployment");
    bed.write("back.csv", as_csv(&rows, b','));
    bed.run("review back.csv --sign Grace").exits(0).says("13 kept, 0 revoked");
}

#[test]
fn a_review_is_signed_once_beside_the_daemon_and_shown_everywhere() {
    let bed = under_review();
    let file = as_csv(&filled_in(&bed, &["app"]), b',');
    bed.write("back.csv", &file);
    bed.write("copy.csv", &file);
    bed.poll_after(|org| org.grant("prod", DatabaseUser, "app", &[]));
    let (mut daemon, site) = crate::site::serving(&bed, "");
    bed.new_events();
    let signer = "Grace <b>";
    Run::of(bed.command("review back.csv --sign").arg(signer)).exits(0).says("12 kept, 1 revoked");
    bed.run("review copy.csv back.csv --sign Else").exits(0).says(signer);

    let event = bed.wait_for("review.signed").pop().unwrap();
    assert_eq!(text(&event, "/data/review/files/0/sha256"), hex::encode(Sha256::digest(&file)));
    assert!(!event.to_string().contains("as_0") && !event.to_string().contains(BOB), "no decision is in the event");
    let reviews = bed.rows("reviews");
    assert_eq!(column(&reviews, "/signer"), [signer]);
    let decisions = bed.rows(&format!("reviews {}", text(&reviews[0], "/id")));
    assert_eq!(column(&decisions, "/reviewer"), ["grace@example.com"; 13]);
    assert_eq!(serde_json::from_str::<Vec<Value>>(&get(&format!("{site}/api/v1/reviews"), &[]).body).unwrap(), reviews);
    assert!(get(&format!("{site}/reviews"), &[]).body.contains("Grace &lt;b&gt;"));

    bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
    bed.wait_for("member.added");
    daemon.stop("TERM");
    bed.run("verify").exits(0);
    bed.run("report --from 1d --out next").exits(0);
    assert!(bed.read("next/reviews.csv").contains(signer));
    let rows = sheet(&bed, "next/assignments.csv");
    let last = rows[0].iter().position(|it| it == "Last decision").unwrap();
    assert_eq!(rows[1..].iter().filter(|row| row[last].starts_with("keep, by grace@example.com")).count(), 12);
    assert_eq!(rows.len(), 14);

    bed.sql("UPDATE entries SET body = replace(body, 'revoke', 'keep') WHERE body LIKE '%grace@%'");
    bed.run("verify").exits(1);
}

#[test]
fn a_review_is_overdue_until_one_is_signed() {
    let bed = under_review();
    let began = std::time::Instant::now();
    bed.write("back.csv", as_csv(&filled_in(&bed, &[]), b','));
    let poll_with = |limit: &str| {
        bed.configure("", "", &format!("[policy]\nreview_every = \"{limit}\""));
        types_and_severities(&Vec::from_iter(
            bed.poll().into_iter().filter(|event| text(event, "/data/rule") == "review_every"),
        ))
    };
    assert_eq!(poll_with("90d"), NONE);
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert_eq!(poll_with("5s"), ["policy.violated warning"]);
    bed.run("review back.csv --sign Grace").exits(0);
    // The history is still older than this, and the review is not.
    assert_eq!(poll_with(&format!("{}s", began.elapsed().as_secs())), ["policy.resolved info"]);
}
