//! A roster gives no all-clear unless it was understood, and a leaver's other logins are found.

use crate::followup::sheet;
use crate::harness::*;

const GONE: &str = "gone@example.com";

fn verdicts(bed: &TestBed) -> Vec<String> {
    let rows = bed.run("leavers --roster people.csv --format json").rows();
    rows.iter().map(|row| format!("{} {}", text(row, "/principal/name"), text(row, "/roster"))).collect()
}

fn cells(lines: &str) -> Vec<Vec<String>> {
    lines.lines().map(|line| line.split(',').map(Into::into).collect()).collect()
}

#[test]
fn a_leaver_is_named_in_whichever_column_says_so() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    for export in [
        "\"Enabled\",\"UserPrincipalName\"\n\"True\",\"ada@example.com\"\n\"False\",\"bob@example.com\"",
        "#TYPE Selected.Microsoft.ActiveDirectory.Management.ADUser\nmail,Enabled\nada@example.com,True\nbob@example.com,False",
        "Work email,Employment status\nada@example.com,Active\nbob@example.com,Dismissed",
        "user.login,user.email,user.status\nada,ada@example.com,ACTIVE\nbob,bob@example.com,DEPROVISIONED",
        "Workers\nAs of today\nUser Name,Email - Primary Work,Active Status\nada,ada@example.com,Yes\nbob,bob@example.com,",
        // A rehire is active.
        "email,status,hire date,termination date\nada@example.com,Active,2025-01-06,2022-05-31\nbob@example.com,Active,2019-01-07,2022-05-31",
        "email,status,Account enabled\nada@example.com,Active,true\nbob@example.com,Active,false",
        "email,status,Payroll status\nada@example.com,Active,Monthly\nbob@example.com,Active,Terminated",
        // Its values show a column to be the status.
        "email,Zustand\nada@example.com,active\nbob@example.com,inactive",
    ] {
        bed.write("people.csv", export);
        assert_eq!(verdicts(&bed), ["bob@example.com disabled"], "{export}");
    }
}

#[test]
fn what_is_not_understood_is_never_active() {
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
        assert_eq!(verdicts(&bed), ["bob@example.com unknown"], "{export}");
        bed.run("leavers --roster people.csv").exits(1).says(advice).does_not_say("is active in the roster");
    }
    // It matters only for someone with access.
    bed.write("people.csv", format!("email,status\n{ADA},Active\n{BOB},Active\n{EVE},Garden leave"));
    bed.run("leavers --roster people.csv").exits(0).says("2 \"Active\" (active)").says("1 \"Garden leave\" (unknown)");

    bed.write("people.csv", format!("userPrincipalName,displayName,department,accountEnabled\n{BOB},Gone, Bob,,False"));
    bed.run("leavers --roster people.csv").exits(2).says("row 2 has more cells than there are headings");
}

#[test]
fn of_a_workbook_only_what_is_visible_is_read() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let mut book = rust_xlsxwriter::Workbook::new();
    let old = book.add_worksheet().set_name("2024").unwrap();
    old.write_row_matrix(0, 0, cells(&format!("email,status\n{ADA},Active\n{BOB},Active"))).unwrap().set_hidden(true);
    let new = book.add_worksheet().set_name("Staff").unwrap().set_active(true);
    new.write_row_matrix(0, 0, cells(&format!("email,status\n{ADA},Active\n{BOB},Terminated"))).unwrap();
    bed.write("people.csv", book.save_to_buffer().unwrap());
    assert_eq!(verdicts(&bed), ["bob@example.com disabled"]);
    bed.configure("", USERS_ONLY, ROSTER);
    for command in ["leavers", "check"] {
        bed.run(command).says("sheet \"Staff\"").says("\"Terminated\" (left)");
    }
}

#[test]
fn someone_unknown_is_a_blind_spot_until_the_config_settles_it() {
    let bed = TestBed::new(acme());
    bed.configure("", USERS_ONLY, ROSTER);
    bed.write("people.csv", format!("email,status\n{ADA},Active\n{BOB},Active"));
    bed.poll();
    bed.write("people.csv", format!("email,status\n{ADA},Active\n{BOB},Sabbatical\np@example.com,Active"));
    (0..2).for_each(|_| drop(bed.run("poll")));
    let events = bed.new_events();
    assert_eq!(types(&events), ["audit.failing"]);
    assert!([BOB, "Sabbatical", "active_values"].iter().all(|it| events[0].to_string().contains(it)), "{}", events[0]);
    bed.run("violations").exits(1).says("blind spot");

    bed.configure("", USERS_ONLY, &format!("{ROSTER}\nactive_values = [\"Active\", \"Sabbatical\"]"));
    assert_eq!(types(&bed.poll()), ["audit.recovered"]);
}

fn with_logins() -> TestBed {
    let mut org = acme();
    org.grant("prod", DatabaseUser, &format!("0oa1b2/{GONE}"), &["atlasAdmin"]);
    org.grant("prod", DatabaseUser, "gone", &["read"]);
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.grant("dev", Key, "deployky", READ);
    let bed = TestBed::new(org);
    bed.configure("", "", &format!("{ROSTER}\n[[owners]]\nprincipal = \"deploy*\"\nowner = \"Gone@example.com\""));
    bed
}

fn staff(gone: &str) -> String {
    format!("email,status\n{ADA},Active\n{BOB},Active\np@example.com,Active\n{GONE},{gone}")
}

#[test]
fn what_a_leaver_owns_breaks_the_rule_though_their_account_is_gone() {
    let bed = with_logins();
    bed.write("people.csv", staff("Active"));
    assert_eq!(types(&bed.poll()), ["audit.baseline"]);
    bed.write("people.csv", staff("Terminated"));
    let events = bed.poll();
    let told = |event| ["/severity", "/data/principal/name", "/data/owner"].map(|it| text(event, it)).join(" ");
    let mut found: Vec<String> = events.iter().map(told).collect();
    found.sort();
    assert_eq!(found, [format!("critical 0oa1b2/{GONE} {GONE}"), format!("warning deployky {GONE}")]);

    let run =
        bed.run("leavers --format json").exits(1).says("gone (read@admin in prod) is named like someone who has left");
    let rows = run.rows();
    assert_eq!((column(&rows, "/principal/name"), &rows[0]["privileged"]), (vec![GONE], &json!(true)));
    assert_eq!(column(rows[0]["owns"].as_array().unwrap(), "/type"), ["database_user", "api_key"]);

    bed.rewrite_config("Gone@example.com", ADA);
    let events = bed.poll_after(|org| org.grant("prod", DatabaseUser, &format!("0oa1b2/{GONE}"), &[]));
    assert_eq!(types(&events), ["member.removed", "policy.resolved", "policy.resolved"]);
    bed.run("leavers").exits(0).says("is named like");
}

#[test]
fn owners_show_wherever_a_person_is_looked_up() {
    let bed = with_logins();
    bed.write("people.csv", staff("Active"));
    bed.poll();
    let rows = bed.rows(&format!("access --user {GONE}"));
    assert_eq!(column(&rows, "/owner"), [GONE; 2]);

    bed.run("report --from 1d --out out").exits(0);
    let rows = sheet(&bed, "out/assignments.csv");
    let cell = |who: &str, heading: &str| {
        let at = |heading: &str| rows[0].iter().position(|it| it == heading).unwrap();
        rows.iter().find(|row| row[at("Who")].starts_with(who)).unwrap()[at(heading)].clone()
    };
    assert_eq!([cell("deployky", "Owner"), cell("0oa1b2", "Owner"), cell("root", "Owner")], [GONE, GONE, ""]);
    assert_eq!([cell("root", "Hints"), cell("gone", "Hints")], ["privileged without an owner", ""]);

    let owners = format!("{ROSTER}\n[[owners]]\nprincipal = \"deploy*\"\nowner = \"{ADA}\"");
    let (_daemon, site) = crate::site::serving(&bed, &owners);
    assert!(get(&format!("{site}/person?user={ADA}"), &[]).body.contains("deployky"));
}

#[test]
fn the_report_says_whether_access_was_revoked_in_time() {
    let bed = TestBed::new(acme());
    bed.configure("", USERS_ONLY, &format!("{ROSTER}\nrevoke_within = \"3d\""));
    bed.atlas.edit(|org| org.grant("dev", User, GONE, READ));
    let ago = |days| chrono::Utc::now().date_naive() - TimeDelta::days(days);
    bed.write("people.csv", format!("email,end date\n{ADA},\n{BOB},{}\n{GONE},{}", ago(2), ago(9)));
    bed.poll();
    let answers = |out: &str| {
        bed.run(&format!("report --from 1d --out {out}")).exits(0);
        sheet(&bed, &format!("{out}/leavers.csv"))[1..].iter().map(|row| row[7].clone()).collect::<Vec<_>>()
    };
    assert_eq!(answers("before"), ["not yet due", "no"]);
    bed.poll_after(|org| [BOB, GONE].iter().for_each(|who| org.grant_org(User, who, &[])));
    assert_eq!(answers("after"), ["yes", "no"]);
}
