//! `[roster]`, `leavers` and `violations`.

use crate::followup::sheet;
use crate::harness::*;

fn leavers(bed: &TestBed, file: &str) -> Vec<String> {
    let rows = bed.run(&format!("leavers --roster {file} --format json")).rows();
    rows.iter().map(|row| format!("{} {}", text(row, "/principal/name"), text(row, "/roster"))).collect()
}

/// Ada, Bob and four people who have no access.
fn staff(bob: &str) -> String {
    let others: String = (0..4).map(|n| format!("p{n}@example.com,active,\n")).collect();
    format!("workEmail,status,terminationDate\n{ADA},active,\n{BOB},{bob}\n{others}")
}

#[test]
fn each_directorys_export_is_read_without_settings() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    for export in [
        "Status,Login,Primary Email\nLOCKED_OUT,ADA@example.com,\nDEPROVISIONED,b@corp.example.com,bob@example.com",
        "Login,Status\nada@example.com,PASSWORD_EXPIRED\nbob@example.com,Deactivated",
        "userPrincipalName,mail,accountEnabled\nada_example.com#EXT#@t.example.com,,True\nb@t.example.com,bob@example.com,False",
        "Block credential,Proxy addresses,User principal name\nFalse,SMTP:a@example.com+smtp:ada@example.com,a@example.com\nTrue,,bob@example.com",
        "Email Address [Required],Status [READ ONLY],New Status [UPLOAD ONLY]\nada@example.com,Active,Suspended\nbob@example.com,Archived,",
        "workEmail,status,terminationDate\nada@example.com,Active,0000-00-00\nbob@example.com,Active,2020-03-31",
        "workEmail,status,terminationDate\nada@example.com,Active,31/12/2099\nbob@example.com,Inactive,",
        "work_email,status,end_date\nada@example.com,ACTIVE,\nbob@example.com,TERMINATED,",
        "email,suspended,state\nada@example.com,false,ACTIVATED\nbob@example.com,false,SUSPENDED",
        "email,suspended\nada@example.com,FALSE\nbob@example.com,TRUE",
        // Either reading of the date has passed.
        "work_email,end_date\nada@example.com,\nbob@example.com,01/02/2020",
    ] {
        let rows: Vec<Vec<String>> = export.lines().map(|line| line.split(',').map(Into::into).collect()).collect();
        let saved = format!("\u{feff}Exported today;;\r\n\r\n{}", export.replace(',', ";").replace('\n', "\r\n"));
        for bytes in [export.into(), saved.into_bytes(), workbook(&rows)] {
            bed.write("export", bytes);
            assert_eq!(leavers(&bed, "export"), ["bob@example.com disabled"], "{export}");
        }
    }
    bed.write("list", "Ada@Example.com\r\n");
    assert_eq!(leavers(&bed, "list"), ["bob@example.com absent"]);
    bed.write("list", format!("{ADA}\n{BOB}\n"));
    bed.run("leavers --roster list").exits(0).says("is active in the roster");

    bed.configure(
        "",
        USERS_ONLY,
        &format!("{ROSTER}\nemail_column = \"Post\"\nstatus_column = \"Stand\"\nactive_values = [\"Aktiv\"]"),
    );
    bed.write("people.csv", format!("Post,Stand\n{ADA},aktiv\n{BOB},ruhend"));
    bed.run("leavers").exits(1).says(BOB).does_not_say(ADA);
}

#[test]
fn a_roster_that_cannot_be_understood_is_an_error_that_says_where() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.run("leavers").exits(2).says("--roster FILE");
    let many = format!("email\n{}", "-\n".repeat(500_001));
    for (content, problem) in [
        ("", "it is empty"),
        ("name,age\nAda,36", "Set email_column"),
        ("work_email,end_date\nada@example.com,1 Smarch 2020", "cell B2 is not a date"),
        ("email,suspended\nada@example.com,perhaps", "cell B2 is neither"),
        (&many, "more than 500,000 rows"),
    ] {
        bed.write("people.csv", content);
        bed.run("leavers --roster people.csv").exits(2).says(problem).does_not_say(BOB);
    }
    let mut bomb = zip::ZipWriter::new(std::fs::File::create(bed.path("big.xlsx")).unwrap());
    let fast = zip::write::SimpleFileOptions::default().compression_level(Some(1));
    bomb.start_file("xl/worksheets/sheet1.xml", fast).unwrap();
    std::io::copy(&mut std::io::Read::take(std::io::repeat(b' '), 100_000_001), &mut bomb).unwrap();
    bomb.finish().unwrap();
    bed.run("leavers --roster big.xlsx").exits(2).says("100 MB when unpacked");
}

#[test]
fn a_leaver_is_told_with_every_path_and_what_they_created() {
    let bed = TestBed::new(acme());
    bed.configure("", "", ROSTER);
    bed.write("people.csv", staff("active,"));
    bed.poll();
    bed.poll_after(|org| {
        org.grant("dev", Team, "SRE", OWNER);
        org.set_team("SRE", BOB, true);
        org.actor = BOB.into();
        org.grant("dev", Key, "bobsskey", READ);
    });
    bed.run("violations").exits(0).says("No rule is broken");

    let last_day = chrono::Utc::now().date_naive() - TimeDelta::days(11);
    bed.write("people.csv", staff(&format!("active,{last_day}")));
    let events = bed.poll();
    assert_eq!(
        (types_and_severities(&events), text(&events[0], "/data/rule")),
        (vec!["policy.violated critical".to_owned()], "roster")
    );
    assert_eq!(
        (data_column(&events[0], "paths", "/kind"), data_column(&events[0], "created", "/name")),
        (vec!["team", "direct"], vec!["bobsskey"])
    );
    let found = bed.run("leavers --format json").exits(1).rows();
    assert_eq!(
        column(found[0]["paths"].as_array().unwrap(), "/type"),
        ["team_membership", "organization_role", "direct_role"]
    );
    assert_eq!(
        (found.len(), &found[0]["privileged"], text(&found[0], "/created/0/name")),
        (1, &json!(true), "bobsskey")
    );
    assert_eq!(column(&bed.run("violations --format json").exits(0).rows(), "/principal/name"), [BOB]);
    assert!(!bed.read("atlas-audit.db").contains("p3@example.com"), "nothing is kept of people without access");

    let outlived = |out: &str| {
        bed.run(&format!("report --from 1d --out {out}")).exits(0);
        let rows = sheet(&bed, &format!("{out}/leavers.csv"));
        assert_eq!((rows.len(), &*rows[1][0]), (2, BOB));
        rows[1][5].replace("11 days", "10 days")
    };
    assert_eq!(outlived("during"), "at least 10 days");
    assert_eq!(types(&bed.poll_after(|org| org.grant_org(User, BOB, &[]))).last(), Some(&"policy.resolved"));
    assert_eq!(outlived("after"), "10 days");
    bed.run("leavers").exits(0);
}

#[test]
fn an_invitation_counts_and_an_exception_excuses() {
    let bed = TestBed::new(acme());
    bed.configure("", "", ROSTER);
    bed.write("people.csv", staff("active,"));
    bed.poll();
    assert_eq!(types_and_severities(&bed.poll_after(|org| org.invite("dev", EVE, READ)))[1], "policy.violated warning");
    bed.run("leavers").exits(1).says("invited to dev");
    bed.configure(
        "",
        "",
        &format!("{ROSTER}\n[[policy.exceptions]]\nrule = \"roster\"\nproject = \"dev\"\nreason = \"Agency\""),
    );
    assert_eq!(column(&bed.poll(), "/data/resolution"), ["excepted"]);
    bed.run("leavers").exits(0);
}

#[test]
fn a_doubtful_roster_is_a_blind_spot_and_never_a_flood() {
    let cut = format!("workEmail\n{ADA}\np0@example.com\np1@example.com\n");
    type Spoil<'a> = &'a dyn Fn(&TestBed);
    let spoilers: [(Spoil, &str); 5] = [
        (&|bed| std::fs::remove_file(bed.path("people.csv")).unwrap(), "Check the path"),
        (&|bed| bed.write("people.csv", "workEmail,status\n"), "nobody who is active"),
        (&|bed| bed.write("people.csv", b"PK\x03\x04"), "not a readable XLSX"),
        (
            &|bed| std::fs::File::open(bed.path("people.csv")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap(),
            "max_age",
        ),
        (&|bed| bed.write("people.csv", &cut), "accept_headcount = 3"),
    ];
    for (spoil, advice) in spoilers {
        let bed = TestBed::new(acme());
        bed.configure("", USERS_ONLY, &format!("{ROSTER}\nmax_age = \"7d\""));
        bed.write("people.csv", staff("active,"));
        bed.poll();
        spoil(&bed);
        let events = [bed.failing_poll(), bed.failing_poll()].concat();
        assert!(types(&events) == ["audit.failing"] && events[0].to_string().contains(advice), "{events:#?}");
        bed.run("leavers").exits(2).says(advice).does_not_say(BOB);
        bed.run("violations").exits(1).says("blind spot");

        bed.write("people.csv", &cut);
        bed.rewrite_config("max_age", "accept_headcount = 3\nmax_age");
        let mut kinds = types_and_severities(&bed.poll());
        kinds.sort();
        assert_eq!(kinds, ["audit.recovered info", "policy.violated warning"]);
    }
}

#[test]
fn the_site_shows_violations_and_leavers_as_the_commands_do() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", staff("inactive,"));
    let (_daemon, site) = crate::site::serving(&bed, ROSTER);
    for list in ["violations", "leavers"] {
        let api = get(&format!("{site}/api/v1/{list}"), &[]);
        assert_eq!(serde_json::from_str::<Vec<Value>>(&api.body).unwrap(), bed.rows(list));
        assert!(api.headers.contains_key("atlas-audit-uncertain"));
        for route in [format!("/{list}"), format!("/{list}.csv"), format!("/api/v1/{list}")] {
            assert!(get(&format!("{site}{route}"), &[]).body.contains(BOB), "{route}");
        }
    }
}
