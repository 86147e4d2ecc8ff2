//! People who have left and still have access: the table `[roster]`, and the commands `leavers` and `violations`.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::time::UNIX_EPOCH;

use crate::followup::sheet;
use crate::harness::*;

/// Exports in the shapes that directories and HR systems write. In each, Ada is active and Bob is not.
const DIRECTORY_EXPORTS: [&str; 11] = [
    "Status,Login,Primary Email\n\
     LOCKED_OUT,ADA@example.com,\n\
     DEPROVISIONED,b@corp.example.com,bob@example.com",
    "Login,Status\n\
     ada@example.com,PASSWORD_EXPIRED\n\
     bob@example.com,Deactivated",
    "userPrincipalName,mail,accountEnabled\n\
     ada_example.com#EXT#@t.example.com,,True\n\
     b@t.example.com,bob@example.com,False",
    "Block credential,Proxy addresses,User principal name\n\
     False,SMTP:a@example.com+smtp:ada@example.com,a@example.com\n\
     True,,bob@example.com",
    "Email Address [Required],Status [READ ONLY],New Status [UPLOAD ONLY]\n\
     ada@example.com,Active,Suspended\n\
     bob@example.com,Archived,",
    "workEmail,status,terminationDate\n\
     ada@example.com,Active,0000-00-00\n\
     bob@example.com,Active,2020-03-31",
    "workEmail,status,terminationDate\n\
     ada@example.com,Active,31/12/2099\n\
     bob@example.com,Inactive,",
    "work_email,status,end_date\n\
     ada@example.com,ACTIVE,\n\
     bob@example.com,TERMINATED,",
    "email,suspended,state\n\
     ada@example.com,false,ACTIVATED\n\
     bob@example.com,false,SUSPENDED",
    "email,suspended\n\
     ada@example.com,FALSE\n\
     bob@example.com,TRUE",
    // This date has passed whether the day or the month comes first.
    "work_email,end_date\n\
     ada@example.com,\n\
     bob@example.com,01/02/2020",
];

/// Returns "address status" for each leaver that the command finds with this roster file.
fn leavers(bed: &TestBed, file: &str) -> Vec<String> {
    let rows = bed.rows(&format!("leavers --roster {file}"));
    rows.iter().map(|row| joined_fields(row, &["/principal/name", "/roster"])).collect()
}

/// Returns a roster of Ada, Bob and four people who have no access. All but Bob are active.
fn roster_with_bob(status: &str, termination_date: &str) -> String {
    let mut roster = format!("workEmail,status,terminationDate\n{ADA},active,\n{BOB},{status},{termination_date}\n");
    for number in 0..4 {
        roster += &format!("p{number}@example.com,active,\n");
    }
    roster
}

/// Returns a test bed that has polled once, with a roster in which everyone is active.
fn bed_with_roster(org_settings: &str, roster_table: &str) -> TestBed {
    let bed = TestBed::new(acme());
    bed.configure("", org_settings, roster_table);
    bed.write("people.csv", roster_with_bob("active", ""));
    bed.poll();
    bed
}

#[test]
fn each_directorys_export_is_read_without_settings() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    for export in DIRECTORY_EXPORTS {
        let rows: Vec<Vec<String>> = export.lines().map(|line| line.split(',').map(str::to_owned).collect()).collect();
        let with_semicolons = export.replace(',', ";").replace('\n', "\r\n");
        let saved_by_a_spreadsheet = format!("\u{feff}Exported today;;\r\n\r\n{with_semicolons}");

        for bytes in [export.as_bytes(), saved_by_a_spreadsheet.as_bytes(), &workbook(&rows)] {
            bed.write("export", bytes);
            assert_eq!(leavers(&bed, "export"), ["bob@example.com disabled"], "{export}");
        }
    }
}

#[test]
fn a_plain_list_of_addresses_is_a_roster() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.write("list", "Ada@Example.com\r\n");
    assert_eq!(leavers(&bed, "list"), ["bob@example.com absent"]);

    bed.write("list", format!("{ADA}\n{BOB}\n"));
    bed.run("leavers --roster list").exits(0).says("is active in the roster");
}

#[test]
fn the_columns_and_the_active_values_can_be_configured() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let settings = "email_column = \"Post\"\nstatus_column = \"Stand\"\nactive_values = [\"Aktiv\"]";
    bed.configure("", USERS_ONLY, &format!("{ROSTER}\n{settings}"));
    bed.write("people.csv", format!("Post,Stand\n{ADA},aktiv\n{BOB},ruhend"));
    bed.run("leavers").exits(1).says(BOB).does_not_say(ADA);
}

/// Writes a small XLSX archive whose one sheet unpacks to `size` bytes.
fn write_zip_bomb(path: &Path, size: u64) {
    let mut archive = zip::ZipWriter::new(File::create(path).unwrap());
    let fast_compression = zip::write::SimpleFileOptions::default().compression_level(Some(1));
    archive.start_file("xl/worksheets/sheet1.xml", fast_compression).unwrap();
    io::copy(&mut io::repeat(b' ').take(size), &mut archive).unwrap();
    archive.finish().unwrap();
}

#[test]
fn a_roster_that_cannot_be_understood_is_an_error_that_says_where() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.run("leavers").exits(2).says("--roster FILE");

    let too_many_rows = format!("email\n{}", "-\n".repeat(500_001));
    let cases = [
        ("", "it is empty"),
        ("name,age\nAda,36", "Set email_column"),
        ("work_email,end_date\nada@example.com,1 Smarch 2020", "cell B2 is not a date"),
        ("email,suspended\nada@example.com,perhaps", "cell B2 is neither"),
        (&too_many_rows, "more than 500,000 rows"),
    ];
    for (content, problem) in cases {
        bed.write("people.csv", content);
        bed.run("leavers --roster people.csv").exits(2).says(problem).does_not_say(BOB);
    }

    write_zip_bomb(&bed.path("big.xlsx"), 100_000_001);
    bed.run("leavers --roster big.xlsx").exits(2).says("100 MB when unpacked");
}

/// Writes a report into `folder`, and returns how long it says that Bob kept his access after leaving.
fn reported_time_with_access(bed: &TestBed, folder: &str) -> String {
    bed.run(&format!("report --from 1d --out {folder}")).exits(0);
    let rows = sheet(bed, &format!("{folder}/leavers.csv"));
    assert_eq!(rows.len(), 2);
    assert_eq!(rows[1][0], BOB);
    // The count of days depends on the time of day at which the test runs.
    rows[1][5].replace("11 days", "10 days")
}

#[test]
fn a_leaver_is_reported_with_every_path_and_what_they_created() {
    let bed = bed_with_roster("", ROSTER);
    bed.poll_after(|org| {
        org.grant("dev", Team, "SRE", OWNER);
        org.set_team("SRE", BOB, true);
        org.actor = BOB.into();
        org.grant("dev", Key, "bobsskey", READ);
    });
    bed.run("violations").exits(0).says("No rule is broken");

    let last_day = chrono::Utc::now().date_naive() - TimeDelta::days(11);
    bed.write("people.csv", roster_with_bob("active", &last_day.to_string()));
    let events = bed.poll();
    assert_eq!(types_and_severities(&events), ["policy.violated critical"]);
    assert_eq!(text(&events[0], "/data/rule"), "roster");
    assert_eq!(data_column(&events[0], "paths", "/kind"), ["team", "direct"]);
    assert_eq!(data_column(&events[0], "created", "/name"), ["bobsskey"]);

    let rows = bed.run("leavers --format json").exits(1).rows();
    assert_eq!(rows.len(), 1);
    let paths = rows[0]["paths"].as_array().unwrap();
    assert_eq!(column(paths, "/type"), ["team_membership", "organization_role", "direct_role"]);
    assert_eq!(rows[0]["privileged"], true);
    assert_eq!(text(&rows[0], "/created/0/name"), "bobsskey");

    let violations = bed.run("violations --format json").exits(0).rows();
    assert_eq!(column(&violations, "/principal/name"), [BOB]);
    assert!(!bed.read("atlas-audit.db").contains("p3@example.com"), "nothing is kept of people without access");
    assert_eq!(reported_time_with_access(&bed, "during"), "at least 10 days");

    let events = bed.poll_after(|org| org.grant_org(User, BOB, &[]));
    assert_eq!(types(&events).last(), Some(&"policy.resolved"));
    assert_eq!(reported_time_with_access(&bed, "after"), "10 days");
    bed.run("leavers").exits(0);
}

#[test]
fn inviting_someone_who_is_not_in_the_roster_is_a_violation_until_an_exception_covers_it() {
    let bed = bed_with_roster("", ROSTER);
    let events = bed.poll_after(|org| org.invite("dev", EVE, READ));
    assert_eq!(types_and_severities(&events)[1], "policy.violated warning");
    bed.run("leavers").exits(1).says("invited to dev");

    let exception = "[[policy.exceptions]]\nrule = \"roster\"\nproject = \"dev\"\nreason = \"Agency\"";
    bed.configure("", "", &format!("{ROSTER}\n{exception}"));
    assert_eq!(column(&bed.poll(), "/data/resolution"), ["excepted"]);
    bed.run("leavers").exits(0);
}

/// Replaces the roster with one that has three of its six people, and not Bob.
fn halve_roster(bed: &TestBed) {
    bed.write("people.csv", format!("workEmail\n{ADA}\np0@example.com\np1@example.com\n"));
}

/// Damages the roster, and expects an alarm with `advice` but no violation.
fn assert_damaged_roster_is_a_blind_spot(advice: &str, damage: impl FnOnce(&TestBed)) {
    let bed = bed_with_roster(USERS_ONLY, &format!("{ROSTER}\nmax_age = \"7d\""));
    damage(&bed);
    let mut events = bed.failing_poll();
    events.extend(bed.failing_poll());
    assert_eq!(types(&events), ["audit.failing"], "{events:#?}");
    assert!(events[0].to_string().contains(advice), "{events:#?}");
    bed.run("leavers").exits(2).says(advice).does_not_say(BOB);
    bed.run("violations").exits(1).says("blind spot");

    // Bob becomes a leaver only when the operator accepts the smaller roster.
    halve_roster(&bed);
    bed.rewrite_config("max_age", "accept_headcount = 3\nmax_age");
    let mut outcomes = types_and_severities(&bed.poll());
    outcomes.sort();
    assert_eq!(outcomes, ["audit.recovered info", "policy.violated warning"]);
}

#[test]
fn a_doubtful_roster_is_a_blind_spot_and_makes_nobody_a_leaver() {
    assert_damaged_roster_is_a_blind_spot("Check the path", |bed| fs::remove_file(bed.path("people.csv")).unwrap());
    assert_damaged_roster_is_a_blind_spot("nobody who is active", |bed| bed.write("people.csv", "workEmail,status\n"));
    assert_damaged_roster_is_a_blind_spot("not a readable XLSX", |bed| bed.write("people.csv", b"PK\x03\x04"));
    assert_damaged_roster_is_a_blind_spot("max_age", |bed| set_modified(&bed.path("people.csv"), UNIX_EPOCH));
    assert_damaged_roster_is_a_blind_spot("accept_headcount = 3", halve_roster);
}

#[test]
fn the_site_shows_violations_and_leavers_as_the_commands_do() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", roster_with_bob("inactive", ""));
    let (_daemon, site) = crate::site::serving(&bed, ROSTER);

    for list in ["violations", "leavers"] {
        let response = get(&format!("{site}/api/v1/{list}"), &[]);
        let api_rows: Vec<Value> = serde_json::from_str(&response.body).unwrap();
        assert_eq!(api_rows, bed.rows(list));
        assert!(response.headers.contains_key("atlas-audit-uncertain"));

        for route in [format!("/{list}"), format!("/{list}.csv"), format!("/api/v1/{list}")] {
            assert!(get(&format!("{site}{route}"), &[]).body.contains(BOB), "{route}");
        }
    }
}
