//! The report's sheet `assignments`, and the command `review`, which checks whether its decisions were carried out.

use std::collections::BTreeSet;

use chrono::{DateTime, Utc};

use crate::harness::*;

pub const CY: &str = "cy@example.com";

const ID_COLUMN: usize = 0;
const DECISION_COLUMN: usize = 12;

/// Returns a test bed with every type of assignment, and with a report of them in the folder "out".
pub fn under_review() -> TestBed {
    let mut org = acme();
    org.grant_org(User, CY, &["ORG_OWNER"]);
    org.grant("dev", Team, "SRE", OWNER);
    org.set_team("SRE", BOB, true);
    org.set_team("SRE", ADA, true);
    org.grant("prod", Key, "abcdwxyz", READ);
    org.grant("dev", Account, "terraform", OWNER);
    org.grant("prod", DatabaseUser, "app", &["readWrite"]);
    org.member(User, BOB).last_auth = Some(org.now() - TimeDelta::days(200));

    let bed = TestBed::new(org);
    bed.configure("", "", &format!("[policy]\nallowed_domains = [\"example.com\"]\n{ROSTER}"));
    bed.write("people.csv", format!("{ADA}\n{BOB}\n{CY}\n"));
    bed.poll();
    bed.poll_after(|org| org.invite("prod", EVE, READ));
    bed.run("report --from 1d --out out").exits(0);
    bed
}

/// Reads a CSV file. The first row holds the headings.
pub fn sheet(bed: &TestBed, file: &str) -> Vec<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_path(bed.path(file)).unwrap();
    reader.deserialize().map(Result::unwrap).collect()
}

fn column_index(rows: &[Vec<String>], heading: &str) -> usize {
    rows[0].iter().position(|cell| cell == heading).unwrap()
}

/// Returns the cells under `headings` for each row below the headings, joined with "|".
fn select_columns(rows: &[Vec<String>], headings: &[&str]) -> Vec<String> {
    let indexes: Vec<usize> = headings.iter().map(|heading| column_index(rows, heading)).collect();
    let mut lines = Vec::new();
    for row in &rows[1..] {
        let cells: Vec<&str> = indexes.iter().map(|index| row[*index].as_str()).collect();
        lines.push(cells.join("|"));
    }
    lines
}

/// Returns whether each "|"-separated part of `label` starts with the same part of `pattern`, which may have fewer.
fn matches_by_prefixes(label: &str, pattern: &str) -> bool {
    label.split('|').zip(pattern.split('|')).all(|(cell, prefix)| cell.starts_with(prefix))
}

/// Returns the sheet of assignments with "revoke" in the rows that match one of `revoked`, and "keep" in the others.
///
/// A pattern gives prefixes of the cells "Who|Type|Project", as in "ada|direct|prod" or "ada".
pub fn decided(bed: &TestBed, revoked: &[&str]) -> Vec<Vec<String>> {
    let mut rows = sheet(bed, "out/assignments.csv");
    let labels = select_columns(&rows, &["Who", "Type", "Project"]);
    let decision_column = column_index(&rows, "Decision");
    for (row, label) in rows[1..].iter_mut().zip(labels) {
        let is_revoked = revoked.iter().any(|pattern| matches_by_prefixes(&label, pattern));
        // The space and the capital letter are as a person might type them.
        let decision = if is_revoked { " Revoke" } else { "keep" };
        row[decision_column] = decision.to_owned();
    }
    rows
}

pub fn as_csv(rows: &[Vec<String>], separator: u8) -> String {
    let mut writer = csv::WriterBuilder::new().delimiter(separator).flexible(true).from_writer(Vec::new());
    for row in rows {
        writer.write_record(row).unwrap();
    }
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

/// Runs `review` on a returned sheet, with JSON output.
fn review(bed: &TestBed, rows: &[Vec<String>]) -> Run {
    bed.write("back.csv", as_csv(rows, b','));
    bed.run("review back.csv --format json")
}

/// Returns "state principal type" for each finding of `review`.
fn states(findings: &[Value]) -> Vec<String> {
    findings.iter().map(|finding| joined_fields(finding, &["/state", "/principal/name", "/type"])).collect()
}

#[test]
fn there_is_one_row_for_each_thing_that_can_be_revoked() {
    let bed = under_review();
    let rows = sheet(&bed, "out/assignments.csv");
    let holders = select_columns(&rows, &["Who"]);
    let details = select_columns(&rows, &["Type", "Project", "Reaches", "Privileged", "Hints"]);
    let mut lines = Vec::new();
    for (holder, detail) in holders.iter().zip(details) {
        let short_name = holder.split(['@', ' ']).next().unwrap();
        lines.push(format!("{short_name}|{detail}"));
    }

    let expected = [
        "ada|direct role|dev|Project Owner in dev|yes|",
        "ada|direct role|prod|Project Owner in prod|yes|",
        "ada|team membership||Project Owner in dev|yes|",
        "bob|team membership||Project Owner in dev|yes|dormant",
        "cy|organization role||Project Owner in dev and prod|yes|",
        "terraform|service account||Project Owner in dev|yes|privileged without an owner",
        "SRE|team role|dev|Project Owner in dev|yes|",
        "ada|organization role||no project|no|",
        "bob|organization role||no project|no|dormant",
        "bob|direct role|prod|Project Read Only in prod|no|dormant",
        "eve|invitation|prod|Project Read Only in prod|no|outsider; not in the roster; new in this period",
        "abcdwxyz|API key||Project Read Only in prod|no|",
        "app|database user|prod|readWrite@admin in prod|no|",
    ];
    assert_eq!(lines, expected);

    let database_user_link = &select_columns(&rows, &["Revoke at"])[12];
    assert!(database_user_link.ends_with(&format!("/v2/{}#/security/database/users", bed.id("prod"))));
}

fn assignment_ids(bed: &TestBed, file: &str) -> BTreeSet<String> {
    select_columns(&sheet(bed, file), &["Id"]).into_iter().collect()
}

#[test]
fn each_row_has_its_own_id_which_stays_the_same_in_a_later_report() {
    let bed = under_review();
    let ids = assignment_ids(&bed, "out/assignments.csv");
    assert_eq!(ids.len(), 13);

    bed.poll_after(|org| {
        org.rename_project("prod", "live");
        org.grant("dev", Key, "abcdwxyz", READ);
    });
    bed.run("report --from 1d --out later").exits(0);
    assert_eq!(assignment_ids(&bed, "later/assignments.csv"), ids);
}

#[test]
fn each_type_of_revocation_is_outstanding_until_it_is_done() {
    let bed = under_review();
    let rows = decided(&bed, &["ada|direct|prod", "bob|team", "cy", "terraform", "eve", "abcd", "app"]);
    let findings = review(&bed, &rows).exits(1).rows();
    assert_eq!(column(&findings, "/state"), ["outstanding"; 7]);

    let before_revoking = Utc::now() - TimeDelta::seconds(1);
    bed.poll_after(|org| {
        org.actor = "grace@example.com".into();
        org.grant("prod", User, ADA, &[]);
        org.set_team("SRE", BOB, false);
        org.grant_org(User, CY, &["ORG_MEMBER"]);
        org.grant("prod", DatabaseUser, "app", &[]);
        org.grant_org(Account, "terraform", &[]);
        org.grant_org(User, EVE, &[]);
        org.grant_org(Key, "abcdwxyz", &[]);
    });

    let database_before = bed.read_bytes("atlas-audit.db");
    let findings = review(&bed, &rows).exits(0).rows();
    // Cy's new role ORG_MEMBER was not in the report.
    assert_eq!(states(&findings)[0], "gained cy@example.com organization_role");
    assert_eq!(column(&findings[1..], "/state"), ["done"; 7]);
    assert_eq!(column(&findings[1..], "/actor/name"), ["grace@example.com"; 7]);
    for finding in &findings {
        let at: DateTime<Utc> = text(finding, "/at").parse().unwrap();
        assert!(at >= before_revoking, "{finding}");
    }
    assert!(database_before == bed.read_bytes("atlas-audit.db"), "`review` writes nothing");
}

#[test]
fn access_that_remains_through_another_path_is_outstanding() {
    let bed = under_review();
    bed.poll_after(|org| {
        org.grant("dev", User, ADA, &[]);
        org.grant("prod", User, BOB, OWNER);
        org.answer(EVE, true);
    });
    let rows = decided(&bed, &["ada|direct|dev", "bob|direct", "eve"]);
    let findings = review(&bed, &rows).exits(1).rows();
    assert_eq!(column(&findings[..3], "/state"), ["outstanding"; 3]);
    let remaining_paths = ["member of team SRE", "Project Owner in prod", "Project Read Only in prod"];
    for (finding, path) in findings.iter().zip(remaining_paths) {
        assert!(text(finding, "/detail").contains(path), "{finding}");
    }

    let rows = decided(&bed, &["SRE"]);
    bed.poll_after(|org| org.grant("dev", Team, "SRE", &[]));
    let findings = review(&bed, &rows).exits(0).rows();
    assert_eq!(states(&findings).last().unwrap(), "done SRE team_role");

    // A member of the team gets the team's former role directly.
    bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));
    let findings = review(&bed, &rows).exits(1).rows();
    assert_eq!(states(&findings)[0], "outstanding SRE team_role");
}

#[test]
fn deleting_a_project_counts_as_a_revocation_but_excluding_it_from_the_audit_does_not() {
    let bed = under_review();
    let rows = decided(&bed, &["app", "SRE"]);
    bed.configure("", "exclude_projects = [\"prod\"]", "");
    bed.poll_after(|org| {
        org.delete_project("dev");
        org.grant_org(User, EVE, &[]);
    });

    let findings = review(&bed, &rows).exits(1).rows();
    assert_eq!(states(&findings), ["outstanding app database_user", "done SRE team_role"]);
}

#[test]
fn undecided_rows_missing_rows_and_later_gains_are_distinguished() {
    let bed = under_review();
    let mut rows = decided(&bed, &[]);
    assert_eq!(states(&review(&bed, &rows).exits(0).rows()), NONE);

    bed.poll_after(|org| {
        org.grant("dev", User, BOB, READ);
        org.grant("dev", Key, "abcdwxyz", OWNER);
    });
    rows.pop();
    rows[1][DECISION_COLUMN].clear();
    let expected = [
        "undecided ada@example.com direct_role",
        "missing app database_user",
        "gained abcdwxyz api_key",
        "gained bob@example.com direct_role",
    ];
    assert_eq!(states(&review(&bed, &rows).exits(1).rows()), expected);

    // The decision and the id are enough, in either order.
    let two_columns: Vec<Vec<String>> =
        rows.iter().map(|row| vec![row[DECISION_COLUMN].clone(), row[ID_COLUMN].clone()]).collect();
    assert_eq!(states(&review(&bed, &two_columns).exits(1).rows()), expected);
}

#[test]
fn a_returned_sheet_is_read_after_sorting_and_editing_and_in_any_format() {
    let bed = under_review();
    let mut rows = decided(&bed, &["app"]);

    // The reviewer sorts the rows, and adds a column, a title, a blank row and a footer.
    rows[1..].reverse();
    for row in &mut rows {
        row.insert(0, "Größe".into());
    }
    rows.insert(0, vec!["Review of Q4, by Jörg".to_owned()]);
    rows.insert(1, vec![String::new()]);
    rows.push(vec!["13 rows".into()]);

    let latin1_with_semicolons = encode_latin1(&as_csv(&rows, b';').replace('\n', "\r\n"));
    let utf16_with_tabs = encode_utf16_le(&format!("\u{feff}{}", as_csv(&rows, b'\t')));
    for bytes in [latin1_with_semicolons, utf16_with_tabs, workbook(&rows)] {
        bed.write("back", bytes);
        let findings = bed.run("review back --format json").exits(1).rows();
        assert_eq!(states(&findings), ["outstanding app database_user"]);
        assert_eq!(findings[0]["row"], 4);
    }

    let findings = bed.run("review out/report.xlsx --format json").exits(1).rows();
    assert_eq!(column(&findings, "/state"), ["undecided"; 13]);
}

#[test]
fn an_unknown_decision_or_id_is_named_with_its_row() {
    let bed = under_review();
    let mut rows = decided(&bed, &[]);
    rows[2][DECISION_COLUMN] = "maybe".into();
    rows[4][ID_COLUMN] = "as_00".into();
    rows[5][ID_COLUMN] = "7".into();
    let mut contradiction = rows[1].clone();
    contradiction[DECISION_COLUMN] = "revoke".into();
    rows.push(contradiction);
    bed.write("back.csv", as_csv(&rows, b','));

    bed.run("review back.csv")
        .exits(2)
        .says("row 3 the decision \"maybe\"")
        .says("row 5 the id \"as_00\"")
        .says("row 6 the id \"7\"")
        .says("the other way in row 2");
    bed.run("review out/access.csv").exits(2).says("headings Id and Decision");
    bed.run("review nothing.csv").exits(2).says("Check the path");
}
