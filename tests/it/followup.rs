//! The sheet `assignments`, and `review`.

use crate::harness::*;

pub const CY: &str = "cy@example.com";

/// Every type of assignment, reported into "out".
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
    bed.configure("", "", "[policy]\nallowed_domains = [\"example.com\"]\n[roster]\nfile = \"people.csv\"");
    bed.write("people.csv", format!("{ADA}\n{BOB}\n{CY}\n"));
    bed.poll();
    bed.poll_after(|org| org.invite("prod", EVE, READ));
    bed.run("report --from 1d --out out").exits(0);
    bed
}

/// The headings, then the rows.
pub fn sheet(bed: &TestBed, file: &str) -> Vec<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_path(bed.path(file)).unwrap();
    reader.deserialize().map(Result::unwrap).collect()
}

fn pick(rows: &[Vec<String>], headings: &[&str]) -> Vec<String> {
    let columns = headings.iter().map(|heading| rows[0].iter().position(|it| it == heading).unwrap());
    rows[1..].iter().map(|row| columns.clone().map(|column| &*row[column]).collect::<Vec<_>>().join("|")).collect()
}

/// The sheet with "revoke" in the rows that start like these, as "Who|Type|Project", and "keep" in the others.
pub fn decided(bed: &TestBed, revoked: &[&str]) -> Vec<Vec<String>> {
    let mut rows = sheet(bed, "out/assignments.csv");
    let (names, column) =
        (pick(&rows, &["Who", "Type", "Project"]), rows[0].iter().position(|it| it == "Decision").unwrap());
    for (row, name) in rows[1..].iter_mut().zip(names) {
        let is = |wanted: &&str| wanted.split('|').zip(name.split('|')).all(|(wanted, own)| own.starts_with(wanted));
        row[column] = if revoked.iter().any(is) { " Revoke" } else { "keep" }.into();
    }
    rows
}

pub fn as_csv(rows: &[Vec<String>], separator: u8) -> String {
    let mut writer = csv::WriterBuilder::new().delimiter(separator).flexible(true).from_writer(Vec::new());
    rows.iter().for_each(|row| writer.write_record(row).unwrap());
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

fn review(bed: &TestBed, rows: &[Vec<String>], code: i32) -> Vec<Value> {
    bed.write("back.csv", as_csv(rows, b','));
    bed.run("review back.csv --format json").exits(code).rows()
}

fn states(rows: &[Value]) -> Vec<String> {
    rows.iter().map(|row| ["/state", "/principal/name", "/type"].map(|pointer| text(row, pointer)).join(" ")).collect()
}

#[test]
fn there_is_one_row_for_each_thing_that_can_be_taken_away() {
    let bed = under_review();
    let rows = sheet(&bed, "out/assignments.csv");
    let names = pick(&rows, &["Type", "Project", "Reaches", "Privileged", "Hints"]);
    let who = pick(&rows, &["Who"]).into_iter().map(|who| who.split(['@', ' ']).next().unwrap().to_owned());
    assert_eq!(
        who.zip(names).map(|(who, rest)| format!("{who}|{rest}")).collect::<Vec<_>>(),
        [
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
        ]
    );
    assert!(pick(&rows, &["Revoke at"])[12].ends_with(&format!("/v2/{}#/security/database/users", bed.id("prod"))));

    bed.poll_after(|org| {
        org.rename_project("prod", "live");
        org.grant("dev", Key, "abcdwxyz", READ);
    });
    bed.run("report --from 1d --out later").exits(0);
    let ids = |file| pick(&sheet(&bed, file), &["Id"]).into_iter().collect::<std::collections::BTreeSet<_>>();
    assert_eq!((ids("later/assignments.csv"), 13), (ids("out/assignments.csv"), ids("out/assignments.csv").len()));
}

#[test]
fn each_type_of_revocation_is_outstanding_until_it_is_done() {
    let bed = under_review();
    let rows = decided(&bed, &["ada|direct|prod", "bob|team", "cy", "terraform", "eve", "abcd", "app"]);
    assert_eq!(column(&review(&bed, &rows, 1), "/state"), ["outstanding"; 7]);
    let before = chrono::Utc::now() - TimeDelta::seconds(1);
    bed.poll_after(|org| {
        org.actor = "grace@example.com".into();
        org.grant("prod", User, ADA, &[]);
        org.set_team("SRE", BOB, false);
        org.grant_org(User, CY, &["ORG_MEMBER"]);
        org.grant("prod", DatabaseUser, "app", &[]);
        [(Account, "terraform"), (User, EVE), (Key, "abcdwxyz")]
            .iter()
            .for_each(|(kind, name)| org.grant_org(*kind, name, &[]));
    });
    let database = std::fs::read(bed.path("atlas-audit.db")).unwrap();
    let found = review(&bed, &rows, 0);
    assert_eq!(states(&found)[0], "gained cy@example.com organization_role");
    assert_eq!(column(&found[1..], "/state"), ["done"; 7]);
    assert_eq!(column(&found[1..], "/actor/name"), ["grace@example.com"; 7]);
    assert!(found.iter().all(|row| text(row, "/at").parse::<chrono::DateTime<chrono::Utc>>().unwrap() >= before));
    assert!(database == std::fs::read(bed.path("atlas-audit.db")).unwrap());
}

#[test]
fn access_that_lives_on_by_another_path_is_outstanding() {
    let bed = under_review();
    bed.poll_after(|org| {
        org.grant("dev", User, ADA, &[]);
        org.grant("prod", User, BOB, OWNER);
        org.answer(EVE, true);
    });
    let found = review(&bed, &decided(&bed, &["ada|direct|dev", "bob|direct", "eve"]), 1);
    assert_eq!(column(&found[..3], "/state"), ["outstanding"; 3]);
    for (row, path) in found.iter().zip(["member of team SRE", "Project Owner in prod", "Project Read Only in prod"]) {
        assert!(text(row, "/detail").contains(path), "{row}");
    }

    let rows = decided(&bed, &["SRE"]);
    bed.poll_after(|org| org.grant("dev", Team, "SRE", &[]));
    assert_eq!(states(&review(&bed, &rows, 0)).pop().unwrap(), "done SRE team_role");
    bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));
    assert_eq!(states(&review(&bed, &rows, 1))[0], "outstanding SRE team_role");
}

#[test]
fn a_project_that_left_the_config_proves_no_revocation_and_a_deleted_one_does() {
    let bed = under_review();
    let rows = decided(&bed, &["app", "SRE"]);
    bed.configure("", "exclude_projects = [\"prod\"]", "");
    bed.poll_after(|org| {
        org.delete_project("dev");
        org.grant_org(User, EVE, &[]);
    });
    assert_eq!(states(&review(&bed, &rows, 1)), ["outstanding app database_user", "done SRE team_role"]);
}

#[test]
fn undecided_and_missing_rows_and_later_gains_are_told_apart() {
    let bed = under_review();
    let mut rows = decided(&bed, &[]);
    assert_eq!(review(&bed, &rows, 0), [] as [Value; 0]);
    bed.poll_after(|org| {
        org.grant("dev", User, BOB, READ);
        org.grant("dev", Key, "abcdwxyz", OWNER);
    });
    rows.pop();
    rows[1][12].clear();
    let expected = [
        "undecided ada@example.com direct_role",
        "missing app database_user",
        "gained abcdwxyz api_key",
        "gained bob@example.com direct_role",
    ];
    assert_eq!(states(&review(&bed, &rows, 1)), expected);
    let two_columns: Vec<_> = rows.iter().map(|row| vec![row[12].clone(), row[0].clone()]).collect();
    assert_eq!(states(&review(&bed, &two_columns, 1)), expected);
}

#[test]
fn the_sheet_is_read_as_people_return_it() {
    let bed = under_review();
    let mut rows = decided(&bed, &["app"]);
    rows[1..].reverse();
    rows.iter_mut().for_each(|row| row.insert(0, "Größe".into()));
    rows.splice(0..0, [vec!["Review of Q4, by Jörg".to_owned()], vec![String::new()]]);
    rows.push(vec!["13 rows".into()]);
    let latin = |text: String| text.chars().map(|c| c as u8).collect::<Vec<u8>>();
    let utf16 = |text: String| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [latin(as_csv(&rows, b';').replace('\n', "\r\n")), utf16(as_csv(&rows, b'\t')), workbook(&rows)] {
        bed.write("back", bytes);
        let found = bed.run("review back --format json").exits(1).rows();
        assert_eq!((states(&found), &found[0]["row"]), (vec!["outstanding app database_user".to_owned()], &json!(4)));
    }
    assert_eq!(column(&bed.run("review out/report.xlsx --format json").exits(1).rows(), "/state"), ["undecided"; 13]);
}

#[test]
fn an_unknown_decision_or_id_is_named_with_its_row() {
    let bed = under_review();
    let mut rows = decided(&bed, &[]);
    rows.push(rows[1].clone());
    (rows[2][12], rows[4][0], rows[5][0], rows[14][12]) = ("maybe".into(), "as_00".into(), "7".into(), "revoke".into());
    bed.write("back.csv", as_csv(&rows, b','));
    let run = bed.run("review back.csv").exits(2).says("row 3 the decision \"maybe\"").says("row 5 the id \"as_00\"");
    run.says("row 6 the id \"7\"").says("the other way in row 2");
    bed.run("review out/access.csv").exits(2).says("headings Id and Decision");
    bed.run("review nothing.csv").exits(2).says("Check the path");
}
