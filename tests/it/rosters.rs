//! Tests that a roster shows someone as active only if their row was understood, and that the keys and database users
//! of a leaver are found.

use crate::followup::sheet;
use crate::harness::*;
use crate::site::serving;

const LEAVER: &str = "gone@example.com";

/// Runs `leavers` with the roster people.csv, and returns each row as "name status".
fn leaver_statuses(bed: &TestBed) -> Vec<String> {
    let rows = bed.rows("leavers --roster people.csv");
    rows.iter().map(|row| format!("{} {}", text(row, "/principal/name"), text(row, "/roster"))).collect()
}

#[test]
fn a_leaver_is_found_in_whichever_column_marks_them() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    for export in [
        "\"Enabled\",\"UserPrincipalName\"\n\
         \"True\",\"ada@example.com\"\n\
         \"False\",\"bob@example.com\"",
        // PowerShell writes a type line above the headings.
        "#TYPE Selected.Microsoft.ActiveDirectory.Management.ADUser\n\
         mail,Enabled\n\
         ada@example.com,True\n\
         bob@example.com,False",
        "Work email,Employment status\n\
         ada@example.com,Active\n\
         bob@example.com,Dismissed",
        "user.login,user.email,user.status\n\
         ada,ada@example.com,ACTIVE\n\
         bob,bob@example.com,DEPROVISIONED",
        "Workers\n\
         As of today\n\
         User Name,Email - Primary Work,Active Status\n\
         ada,ada@example.com,Yes\n\
         bob,bob@example.com,",
        // Ada was hired again after her termination, so she is active.
        "email,status,hire date,termination date\n\
         ada@example.com,Active,2025-01-06,2022-05-31\n\
         bob@example.com,Active,2019-01-07,2022-05-31",
        "email,status,Account enabled\n\
         ada@example.com,Active,true\n\
         bob@example.com,Active,false",
        "email,status,Payroll status\n\
         ada@example.com,Active,Monthly\n\
         bob@example.com,Active,Terminated",
        // The heading is unknown, but the values show that the column is the status.
        "email,Zustand\n\
         ada@example.com,active\n\
         bob@example.com,inactive",
    ] {
        bed.write("people.csv", export);
        assert_eq!(leaver_statuses(&bed), ["bob@example.com disabled"], "{export}");
    }
}

#[test]
fn a_row_that_is_not_understood_never_counts_as_active() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    for (export, advice) in [
        ("email,status\nada@example.com,Active\nbob@example.com,Garden leave", "active_values"),
        ("email,status\nada@example.com,Active\nbob@example.com,", "active_values"),
        ("email,status\nada@example.com,Active\nbob@example.com", "active_values"),
        ("email,Vertragsstatus\nada@example.com,aktiv\nbob@example.com,gekündigt", "\"gekündigt\" under"),
        ("email,status,Remark\nada@example.com,Active,\nbob@example.com,Active,Resigned", "status_column"),
        ("email,Offboarding date\nada@example.com,\nbob@example.com,2020-03-31", "speaks of leaving"),
        ("work_email,end_date\nada@example.com,\nbob@example.com,1 Smarch 2020", "cell B3 is not a date"),
        ("email,suspended\nada@example.com,no\nbob@example.com,perhaps", "cell B3 is neither"),
        ("ada@example.com\nbob@example.com,see HR", "presence_only"),
    ] {
        bed.write("people.csv", export);
        assert_eq!(leaver_statuses(&bed), ["bob@example.com unknown"], "{export}");
        bed.run("leavers --roster people.csv").exits(1).says(advice).does_not_say("is active in the roster");
    }

    // An unknown status matters only for someone who has access, and Eve has none.
    bed.write("people.csv", format!("email,status\n{ADA},Active\n{BOB},Active\n{EVE},Garden leave"));
    bed.run("leavers --roster people.csv").exits(0).says("2 \"Active\" (active)").says("1 \"Garden leave\" (unknown)");

    // An unquoted comma shifts the cells of its row.
    bed.write("people.csv", format!("userPrincipalName,displayName,department,accountEnabled\n{BOB},Gone, Bob,,False"));
    bed.run("leavers --roster people.csv").exits(2).says("row 2 has more cells than there are headings");
}

#[test]
fn a_hidden_sheet_of_a_workbook_is_not_read() {
    let mut book = rust_xlsxwriter::Workbook::new();
    let hidden = book.add_worksheet().set_name("2024").unwrap().set_hidden(true);
    hidden.write_row_matrix(0, 0, [["email", "status"], [ADA, "Active"], [BOB, "Active"]]).unwrap();
    let visible = book.add_worksheet().set_name("Staff").unwrap().set_active(true);
    visible.write_row_matrix(0, 0, [["email", "status"], [ADA, "Active"], [BOB, "Terminated"]]).unwrap();

    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.write("people.csv", book.save_to_buffer().unwrap());
    assert_eq!(leaver_statuses(&bed), ["bob@example.com disabled"]);

    bed.configure("", USERS_ONLY, ROSTER);
    for command in ["leavers", "check"] {
        bed.run(command).says("sheet \"Staff\"").says("\"Terminated\" (left)");
    }
}

#[test]
fn an_unknown_status_is_a_blind_spot_until_the_config_defines_it() {
    let bed = TestBed::new(acme());
    bed.configure("", USERS_ONLY, ROSTER);
    bed.write("people.csv", format!("email,status\n{ADA},Active\n{BOB},Active"));
    bed.poll();

    bed.write("people.csv", format!("email,status\n{ADA},Active\n{BOB},Sabbatical\np@example.com,Active"));
    bed.run("poll");
    bed.run("poll");
    let events = bed.new_events();
    assert_eq!(types(&events), ["audit.failing"]);
    let alarm = events[0].to_string();
    for part in [BOB, "Sabbatical", "active_values"] {
        assert!(alarm.contains(part), "no {part} in {alarm}");
    }
    bed.run("violations").exits(1).says("blind spot");

    bed.configure("", USERS_ONLY, &format!("{ROSTER}\nactive_values = [\"Active\", \"Sabbatical\"]"));
    assert_eq!(types(&bed.poll()), ["audit.recovered"]);
}

/// Returns a test bed in which the leaver has no Atlas account, but owns a database user by its name and an API key by
/// the config. Another database user only resembles their name, and a third has no owner.
fn bed_with_owned_logins() -> TestBed {
    let mut org = acme();
    org.grant("prod", DatabaseUser, &format!("0oa1b2/{LEAVER}"), &["atlasAdmin"]);
    org.grant("prod", DatabaseUser, "gone", &["read"]);
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.grant("dev", Key, "deployky", READ);

    let bed = TestBed::new(org);
    bed.configure("", "", &format!("{ROSTER}\n[[owners]]\nprincipal = \"deploy*\"\nowner = \"Gone@example.com\""));
    bed
}

fn write_roster(bed: &TestBed, leaver_status: &str) {
    let roster = format!("email,status\n{ADA},Active\n{BOB},Active\np@example.com,Active\n{LEAVER},{leaver_status}");
    bed.write("people.csv", roster);
}

#[test]
fn the_logins_that_a_leaver_owns_are_violations_even_without_an_atlas_account() {
    let bed = bed_with_owned_logins();
    let database_user = format!("0oa1b2/{LEAVER}");
    write_roster(&bed, "Active");
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);

    write_roster(&bed, "Terminated");
    let mut violations = bed.poll();
    violations.sort_by_key(|event| text(event, "/severity").to_owned());
    assert_eq!(column(&violations, "/severity"), ["critical", "warning"]);
    assert_eq!(column(&violations, "/data/principal/name"), [&database_user, "deployky"]);
    assert_eq!(column(&violations, "/data/owner"), [LEAVER, LEAVER]);

    let hint = "gone (read@admin in prod) is named like someone who has left";
    let rows = bed.run("leavers --format json").exits(1).says(hint).rows();
    assert_eq!(column(&rows, "/principal/name"), [LEAVER]);
    assert_eq!(rows[0]["privileged"], true);
    assert_eq!(column(rows[0]["owns"].as_array().unwrap(), "/type"), ["database_user", "api_key"]);

    // The key gets another owner, and the database user is deleted.
    bed.rewrite_config("Gone@example.com", ADA);
    let events = bed.poll_after(|org| org.grant("prod", DatabaseUser, &database_user, &[]));
    assert_eq!(types(&events), ["member.removed", "policy.resolved", "policy.resolved"]);
    bed.run("leavers").exits(0).says("is named like");
}

/// Returns the cell under `heading` in the first row of the sheet `assignments` whose principal starts with `prefix`.
fn assignment_cell<'a>(rows: &'a [Vec<String>], prefix: &str, heading: &str) -> &'a str {
    let index_of = |wanted: &str| rows[0].iter().position(|heading| heading == wanted).unwrap();
    let row = rows.iter().find(|row| row[index_of("Who")].starts_with(prefix)).unwrap();
    &row[index_of(heading)]
}

#[test]
fn owned_logins_are_shown_wherever_a_person_is_looked_up() {
    let bed = bed_with_owned_logins();
    write_roster(&bed, "Active");
    bed.poll();
    let rows = bed.rows(&format!("access --user {LEAVER}"));
    assert_eq!(column(&rows, "/owner"), [LEAVER; 2]);

    bed.run("report --from 1d --out out").exits(0);
    let rows = sheet(&bed, "out/assignments.csv");
    assert_eq!(assignment_cell(&rows, "deployky", "Owner"), LEAVER);
    assert_eq!(assignment_cell(&rows, "0oa1b2", "Owner"), LEAVER);
    assert_eq!(assignment_cell(&rows, "root", "Owner"), "");
    assert_eq!(assignment_cell(&rows, "root", "Hints"), "privileged without an owner");
    assert_eq!(assignment_cell(&rows, "gone", "Hints"), "");

    let owners = format!("{ROSTER}\n[[owners]]\nprincipal = \"deploy*\"\nowner = \"{ADA}\"");
    let (_daemon, site) = serving(&bed, &owners);
    assert!(get(&format!("{site}/person?user={ADA}"), &[]).body.contains("deployky"));
}

/// Writes a report into `folder`, and returns for each leaver whether their access was revoked in time.
fn revoked_in_time(bed: &TestBed, folder: &str) -> Vec<String> {
    const IN_TIME_COLUMN: usize = 7;
    bed.run(&format!("report --from 1d --out {folder}")).exits(0);
    let rows = sheet(bed, &format!("{folder}/leavers.csv"));
    rows[1..].iter().map(|row| row[IN_TIME_COLUMN].clone()).collect()
}

#[test]
fn the_report_says_whether_access_was_revoked_in_time() {
    let bed = TestBed::new(acme());
    bed.configure("", USERS_ONLY, &format!("{ROSTER}\nrevoke_within = \"3d\""));
    bed.atlas.edit(|org| org.grant("dev", User, LEAVER, READ));
    let days_ago = |days| chrono::Utc::now().date_naive() - TimeDelta::days(days);
    bed.write("people.csv", format!("email,end date\n{ADA},\n{BOB},{}\n{LEAVER},{}", days_ago(2), days_ago(9)));
    bed.poll();
    assert_eq!(revoked_in_time(&bed, "before"), ["not yet due", "no"]);

    bed.poll_after(|org| {
        org.grant_org(User, BOB, &[]);
        org.grant_org(User, LEAVER, &[]);
    });
    assert_eq!(revoked_in_time(&bed, "after"), ["yes", "no"]);
}
