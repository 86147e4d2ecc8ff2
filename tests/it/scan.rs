//! What is wrong now: `scan`, and the same rules in the daemon.

use crate::harness::*;

const PRESET: &str = "[policy]\npreset = \"recommended\"";
const OWNER_AT_GMAIL: &str = "former.owner.example@gmail.com";

pub fn neglected() -> Org {
    let mut org = acme();
    org.settings = json!({"multiFactorAuthRequired": false, "apiAccessListRequired": false});
    org.set_network("prod", "0.0.0.0/0", true);
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.grant_org(User, OWNER_AT_GMAIL, &["ORG_OWNER"]);
    org.member(User, OWNER_AT_GMAIL).last_auth = Some(org.now() - TimeDelta::days(400));
    org.grant_org(Key, "deployky", &["ORG_OWNER"]);
    org.age();
    org
}

fn ranked(rows: &[Value]) -> Vec<String> {
    rows.iter().map(|row| format!("{} {}", text(row, "/severity"), text(row, "/rule"))).collect()
}

#[test]
fn two_variables_name_all_that_is_wrong_the_worst_first_and_leave_nothing_behind() {
    let bed = TestBed::new(neglected());
    std::fs::remove_file(bed.path("atlas-audit.toml")).unwrap();
    let (secret, url) = (bed.atlas.state().auth.secret.clone(), bed.atlas.url());
    let variables = [("CLIENT_ID", "mdb_sa_id_0"), ("CLIENT_SECRET", &secret), ("BASE_URL", &url)];
    let scan = |arguments: &str| {
        Run::of(bed.command(arguments).envs(variables.map(|(name, value)| (format!("MONGODB_ATLAS_{name}"), value))))
    };
    let rows = scan("scan --format json").exits(1).rows();
    let expected = [
        "critical forbid_open_network",
        "critical forbid_unrestricted_credentials",
        "critical forbid_personal_email",
        "critical dormant_after",
        "warning required_settings",
        "warning required_settings",
    ];
    assert_eq!(ranked(&rows), expected);
    assert!(
        text(&rows[0], "/summary").contains("root (atlasAdmin)")
            && text(&rows[0], "/link").ends_with("/network/accessList")
    );
    assert_eq!(rows[0]["controls"], json!(["SOC 2 CC6.6", "ISO 27001 A.8.20", "PCI DSS 1.3.1"]));
    assert!(rows.iter().any(|row| text(row, "/fix").contains("identity provider")));

    let run = scan("scan").exits(1).says("4 critical findings and 2 warnings").says("Passed").says("max_org_owners");
    assert!(
        run.out.contains("unused_key_after: API key deployky")
            && run.out.lines().all(|line| line.chars().count() <= 100),
        "{}",
        run.out
    );
    assert_eq!((std::fs::read_dir(bed.dir.path()).unwrap().count(), bed.requests("/events")), (0, 0));
}

#[test]
fn the_exit_status_follows_fail_on_and_what_could_not_be_read() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::new(org);
    bed.run("scan --fail-on warning").exits(0).says("no findings").says("may not read legacy_invitations");
    bed.atlas.edit(|org| org.set_network("dev", "0.0.0.0/0", true));
    bed.run("scan").exits(0).says("1 warning");
    bed.run("scan --fail-on warning").exits(1);
    bed.fail_all(vec!["/accessList".to_owned()]);
    bed.run("scan").exits(1).says("forbid_open_network: network_access of dev and prod could not be read");
    bed.fail_all(vec!["/api/atlas".to_owned()]);
    bed.run("scan").exits(1).says("nothing was scanned");
    assert!(bed.receiver.bodies().is_empty());
}

#[test]
fn keys_beside_the_preset_override_it_and_exceptions_hold() {
    let bed = TestBed::new(neglected());
    let exception =
        "[[policy.exceptions]]\nrule = 'required_settings'\nsetting = 'multiFactorAuthRequired'\nreason = 'SSO'";
    let policy = "[policy]\ndormant_after = false\nforbid_open_network = 0\nmax_org_owners = 0\nallowed_domains = ['example.com']";
    bed.configure("", "", &format!("{policy}\n{exception}"));
    let rules = ["forbid_unrestricted_credentials", "allowed_domains", "required_settings", "max_org_owners"];
    assert_eq!(column(&bed.rows("scan"), "/rule"), rules);
    bed.run("scan").says("Exceptions cover 1 more finding");
}

#[test]
fn the_page_needs_nothing_else_and_outside_text_stays_text() {
    let mut org = neglected();
    org.member(Key, "deployky").description = Some("<script>\u{1b}[2J".to_owned());
    let bed = TestBed::new(org);
    bed.run("scan --html scan.html").exits(1).does_not_say("\u{1b}");
    let page = bed.read("scan.html");
    assert!(
        page.contains("&lt;script&gt;")
            && !page.contains("<script")
            && !page.contains("src=")
            && page.contains("Not judged")
    );
    bed.run("scan --html missing/scan.html").exits(2).says("cannot write missing/scan.html");
}

#[test]
fn a_key_is_unused_only_by_its_access_list_and_works_from_nowhere_if_one_is_required() {
    let mut org = acme();
    let long_ago = org.now() - TimeDelta::days(100);
    for (name, last_use, list_made) in [
        ("oldusexx", Some(long_ago), Some(long_ago)),
        ("neverxxx", None, Some(long_ago)),
        ("newlistx", None, Some(org.now())),
        ("nolistxx", Some(long_ago), None),
    ] {
        org.grant("prod", Key, name, OWNER);
        let key = org.member(Key, name);
        (key.last_auth, key.access_list) =
            (last_use, list_made.map(|at| ("203.0.113.0/24".to_owned(), at)).into_iter().collect());
    }
    org.grant_staff_access("prod", TimeDelta::days(2));
    org.grant_staff_access("dev", TimeDelta::days(-2));
    let rows = TestBed::new(org).rows("scan");
    assert_eq!(
        ranked(&rows),
        ["critical unused_key_after", "critical unused_key_after", "warning forbid_staff_access"]
    );
    assert_eq!(column(&rows, "/principal/name"), ["oldusexx", "neverxxx", ""]);
}

#[test]
fn without_the_preset_the_baseline_and_the_overview_count_the_findings() {
    let bed = TestBed::new(neglected());
    let events = bed.poll();
    assert_eq!(types(&events), ["audit.baseline"]);
    assert!(text(&events[0], "/summary").ends_with("`atlas-audit scan` would show 6 findings"), "{events:#?}");
    bed.configure("", "", "[http]\nlisten = \"127.0.0.1:0\"");
    assert!(get(&bed.daemon().site(), &[]).body.contains("would show <b>6 findings</b>"));
}

#[test]
fn a_baseline_counts_as_scan_does_where_only_projects_are_read() {
    let mut org = neglected();
    ["prod", "dev"].into_iter().for_each(|project| org.grant(project, User, "two@gmail.com", READ));
    let bed = TestBed::new(org);
    bed.configure("", USERS_ONLY, "");
    let (found, events) = (bed.rows("scan"), bed.poll());
    assert!(column(&found, "/principal/name").contains(&"two@gmail.com"));
    assert!(text(&events[0], "/summary").contains(&format!("would show {} finding", found.len())), "{events:#?}");
}

#[test]
fn the_overview_counts_the_rosters_findings_as_scan_does() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", format!("email\n{ADA}\n"));
    bed.configure("", "", "[http]\nlisten = \"127.0.0.1:0\"\n[roster]\nfile = \"people.csv\"");
    bed.poll();
    assert_eq!(column(&bed.rows("scan"), "/rule"), ["roster"]);
    assert!(get(&bed.daemon().site(), &[]).body.contains("would show <b>1 finding</b>"));
}

#[test]
fn with_the_preset_the_daemon_follows_each_finding_to_its_end() {
    let bed = TestBed::new(neglected());
    bed.configure("", "", PRESET);
    bed.poll();
    let sorted = |command: &str| {
        std::collections::BTreeSet::from_iter(
            bed.rows(command)
                .iter()
                .map(|it| ["/condition", "/severity", "/fix", "/link"].map(|p| text(it, p).to_owned())),
        )
    };
    assert_eq!((sorted("violations"), sorted("scan").len()), (sorted("scan"), 6));
    let events = bed.poll_after(|org| org.set_access_list(Key, "deployky", "203.0.113.7/32", true));
    assert_eq!(types(&events), ["policy.resolved", "setting.changed"]);
}

#[test]
fn fifty_violations_at_the_first_poll_are_one_chat_message_and_one_page() {
    let mut org = neglected();
    (0..50).for_each(|n| org.grant("prod", User, &format!("guest.example.{n}@gmail.com"), OWNER));
    let (bed, pager) = (TestBed::new(org), Receiver::start().unwrap());
    let paging = format!("[webhooks.pager]\nurl = \"{}\"\nformat = \"pagerduty\"\nrouting_key = \"key\"", pager.url());
    bed.configure("", "", &format!("format = \"slack\"\n{paging}\n{PRESET}"));
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    wait_until("the deliveries", || bed.rows("deliveries list --undelivered").is_empty());
    assert_eq!((bed.receiver.bodies().len(), pager.bodies().len()), (1, 1));
    assert!(bed.receiver.bodies()[0].to_string().contains("51 violations of forbid_personal_email"));
    assert!(text(&pager.bodies()[0], "/payload/summary").starts_with("54 violations of"));
}

#[test]
fn access_lists_are_spread_over_polls_and_read_at_once_when_a_feed_names_their_key() {
    let mut org = acme();
    (0..100).for_each(|n| org.grant_org(Key, &format!("key{n:05}"), &["ORG_MEMBER"]));
    org.age();
    let bed = TestBed::new(org);
    let lists_read = |command: &str| {
        bed.atlas.state().requests.clear();
        bed.run(command).exits(0);
        bed.requests("/apiKeys/")
    };
    assert_eq!(["poll", "poll", "poll", "poll", "scan"].map(lists_read), [40, 40, 20, 5, 100]);

    bed.atlas.edit(|org| org.set_access_list(Key, "key00099", "203.0.113.0/24", true));
    assert_eq!(lists_read("poll"), 6);
    let last_key = || bed.rows("inventory --kind credential").pop().unwrap();
    assert_eq!(last_key()["access_list"], json!(["203.0.113.0/24"]));
}

#[test]
fn a_table_fits_the_terminal() {
    let bed = TestBed::new(neglected());
    for width in [60, 100] {
        let run = Run::of(bed.command("check").env("COLUMNS", width.to_string())).exits(0);
        assert!(run.out.lines().all(|line| line.chars().count() <= width), "{}", run.out);
    }
}
