//! Tests `scan`, which lists the current findings, and the same rules in the daemon.

use std::collections::BTreeSet;

use crate::harness::*;

const PRESET: &str = "[policy]\npreset = \"recommended\"";
const OWNER_AT_GMAIL: &str = "former.owner.example@gmail.com";

/// Returns an organization with six findings under the recommended preset.
fn neglected_org() -> Org {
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

fn severities_and_rules(findings: &[Value]) -> Vec<String> {
    findings.iter().map(|finding| format!("{} {}", text(finding, "/severity"), text(finding, "/rule"))).collect()
}

/// Runs the binary with the service account in its environment.
fn run_with_variables(bed: &TestBed, arguments: &str) -> Run {
    let secret = bed.atlas.state().auth.secret.clone();
    let mut command = bed.command(arguments);
    command
        .env("MONGODB_ATLAS_CLIENT_ID", "mdb_sa_id_0")
        .env("MONGODB_ATLAS_CLIENT_SECRET", secret)
        .env("MONGODB_ATLAS_BASE_URL", bed.atlas.url());
    Run::of(&mut command)
}

#[test]
fn scan_needs_only_a_credential_lists_findings_by_severity_and_writes_no_file() {
    let bed = TestBed::new(neglected_org());
    std::fs::remove_file(bed.path("atlas-audit.toml")).unwrap();

    let findings = run_with_variables(&bed, "scan --format json").exits(1).rows();
    let expected = [
        "critical forbid_open_network",
        "critical forbid_unrestricted_credentials",
        "critical forbid_personal_email",
        "critical dormant_after",
        "warning required_settings",
        "warning required_settings",
    ];
    assert_eq!(severities_and_rules(&findings), expected);
    assert!(findings.iter().any(|finding| text(finding, "/fix").contains("identity provider")));

    let open_network = &findings[0];
    assert!(text(open_network, "/summary").contains("root (atlasAdmin)"));
    assert!(text(open_network, "/link").ends_with("/network/accessList"));
    assert_eq!(open_network["controls"], json!(["SOC 2 CC6.6", "ISO 27001 A.8.20", "PCI DSS 1.3.1"]));

    let run = run_with_variables(&bed, "scan").exits(1);
    let output = run.says("4 critical findings and 2 warnings").says("Passed").says("max_org_owners").out;
    assert!(output.contains("unused_key_after: API key deployky"), "{output}");
    assert!(output.lines().all(|line| line.chars().count() <= 100), "{output}");

    assert_eq!(std::fs::read_dir(bed.dir.path()).unwrap().count(), 0);
    assert_eq!(bed.requests("/events"), 0);
}

#[test]
fn the_exit_status_depends_on_fail_on_and_on_failed_reads() {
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
fn policy_keys_override_the_preset_and_exceptions_apply() {
    let bed = TestBed::new(neglected_org());
    let policy = "[policy]
dormant_after = false
forbid_open_network = 0
max_org_owners = 0
allowed_domains = ['example.com']
[[policy.exceptions]]
rule = 'required_settings'
setting = 'multiFactorAuthRequired'
reason = 'SSO'";
    bed.configure("", "", policy);

    let expected_rules = ["forbid_unrestricted_credentials", "allowed_domains", "required_settings", "max_org_owners"];
    assert_eq!(column(&bed.rows("scan"), "/rule"), expected_rules);
    bed.run("scan").says("Exceptions cover 1 more finding");
}

#[test]
fn the_html_page_is_self_contained_and_text_from_atlas_is_escaped() {
    let mut org = neglected_org();
    org.member(Key, "deployky").description = Some("<script>\u{1b}[2J".to_owned());
    let bed = TestBed::new(org);
    bed.run("scan --html scan.html").exits(1).does_not_say("\u{1b}");

    let page = bed.read("scan.html");
    assert!(page.contains("&lt;script&gt;"));
    assert!(!page.contains("<script"));
    assert!(!page.contains("src="));
    assert!(page.contains("Not judged"));

    bed.run("scan --html missing/scan.html").exits(2).says("cannot write missing/scan.html");
}

/// Only a key's access list records its use. A key without one is no finding here, because this organization requires
/// access lists, so the key works from nowhere.
#[test]
fn a_key_counts_as_unused_only_by_its_access_list_and_expired_staff_access_is_ignored() {
    let mut org = acme();
    let long_ago = org.now() - TimeDelta::days(100);
    for (name, last_use, list_created) in [
        ("oldusexx", Some(long_ago), Some(long_ago)),
        ("neverxxx", None, Some(long_ago)),
        ("newlistx", None, Some(org.now())),
        ("nolistxx", Some(long_ago), None),
    ] {
        org.grant("prod", Key, name, OWNER);
        let key = org.member(Key, name);
        key.last_auth = last_use;
        key.access_list.clear();
        if let Some(created) = list_created {
            key.access_list.insert("203.0.113.0/24".to_owned(), created);
        }
    }
    org.grant_staff_access("prod", TimeDelta::days(2));
    org.grant_staff_access("dev", TimeDelta::days(-2));

    let findings = TestBed::new(org).rows("scan");
    let expected = ["critical unused_key_after", "critical unused_key_after", "warning forbid_staff_access"];
    assert_eq!(severities_and_rules(&findings), expected);
    assert_eq!(column(&findings, "/principal/name"), ["oldusexx", "neverxxx", ""]);
}

#[test]
fn without_the_preset_the_baseline_and_the_overview_count_the_findings() {
    let bed = TestBed::new(neglected_org());
    let events = bed.poll();
    assert_eq!(types(&events), ["audit.baseline"]);
    assert!(text(&events[0], "/summary").ends_with("`atlas-audit scan` would show 6 findings"), "{events:#?}");

    bed.configure("", "", "[http]\nlisten = \"127.0.0.1:0\"");
    let daemon = bed.daemon();
    let overview = get(&daemon.site(), &[]).body;
    assert!(overview.contains("would show <b>6 findings</b>"));
}

#[test]
fn the_baseline_counts_findings_as_scan_does_if_only_project_users_are_watched() {
    let mut org = neglected_org();
    org.grant("prod", User, "two@gmail.com", READ);
    org.grant("dev", User, "two@gmail.com", READ);
    let bed = TestBed::new(org);
    bed.configure("", USERS_ONLY, "");

    let findings = bed.rows("scan");
    assert!(column(&findings, "/principal/name").contains(&"two@gmail.com"));

    let events = bed.poll();
    let expected = format!("would show {} finding", findings.len());
    assert!(text(&events[0], "/summary").contains(&expected), "{events:#?}");
}

#[test]
fn the_overview_counts_the_rosters_findings_as_scan_does() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", format!("email\n{ADA}\n"));
    bed.configure("", "", &format!("[http]\nlisten = \"127.0.0.1:0\"\n{ROSTER}"));
    bed.poll();
    assert_eq!(column(&bed.rows("scan"), "/rule"), ["roster"]);

    let daemon = bed.daemon();
    let overview = get(&daemon.site(), &[]).body;
    assert!(overview.contains("would show <b>1 finding</b>"));
}

/// Returns the fields that a row of `scan` and a row of `violations` must agree on.
fn shared_fields(row: &Value) -> [String; 4] {
    ["/condition", "/severity", "/fix", "/link"].map(|pointer| text(row, pointer).to_owned())
}

#[test]
fn with_the_preset_each_finding_is_a_violation_until_it_is_resolved() {
    let bed = TestBed::new(neglected_org());
    bed.configure("", "", PRESET);
    bed.poll();

    let violations: BTreeSet<_> = bed.rows("violations").iter().map(shared_fields).collect();
    let findings: BTreeSet<_> = bed.rows("scan").iter().map(shared_fields).collect();
    assert_eq!(findings.len(), 6);
    assert_eq!(violations, findings);

    let events = bed.poll_after(|org| org.set_access_list(Key, "deployky", "203.0.113.7/32", true));
    assert_eq!(types(&events), ["policy.resolved", "setting.changed"]);
}

#[test]
fn fifty_violations_at_the_first_poll_are_one_chat_message_and_one_pagerduty_alert() {
    let mut org = neglected_org();
    for number in 0..50 {
        org.grant("prod", User, &format!("guest.example.{number}@gmail.com"), OWNER);
    }
    let bed = TestBed::new(org);
    let pager = Receiver::start().unwrap();
    let pager_webhook =
        format!("[webhooks.pager]\nurl = \"{}\"\nformat = \"pagerduty\"\nrouting_key = \"key\"", pager.url());
    bed.configure("", "", &format!("format = \"slack\"\n{pager_webhook}\n{PRESET}"));

    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    wait_until("the deliveries", || bed.rows("deliveries list --undelivered").is_empty());

    let messages = bed.receiver.bodies();
    assert_eq!(messages.len(), 1);
    assert!(messages[0].to_string().contains("51 violations of forbid_personal_email"));

    let alerts = pager.bodies();
    assert_eq!(alerts.len(), 1);
    assert!(text(&alerts[0], "/payload/summary").starts_with("54 violations of"));
}

/// Runs a command, and returns how many access lists of API keys it requested.
#[track_caller]
fn access_lists_read_by(bed: &TestBed, command: &str) -> usize {
    bed.atlas.state().requests.clear();
    bed.run(command).exits(0);
    bed.requests("/apiKeys/")
}

#[test]
fn access_lists_are_spread_over_polls_but_read_at_once_when_the_feed_names_their_key() {
    let mut org = acme();
    for number in 0..100 {
        org.grant_org(Key, &format!("key{number:05}"), &["ORG_MEMBER"]);
    }
    org.age();
    let bed = TestBed::new(org);

    for expected in [40, 40, 20, 5] {
        assert_eq!(access_lists_read_by(&bed, "poll"), expected);
    }
    assert_eq!(access_lists_read_by(&bed, "scan"), 100);

    bed.atlas.edit(|org| org.set_access_list(Key, "key00099", "203.0.113.0/24", true));
    assert_eq!(access_lists_read_by(&bed, "poll"), 6);
    let last_key = bed.rows("inventory --kind credential").pop().unwrap();
    assert_eq!(last_key["access_list"], json!(["203.0.113.0/24"]));
}

#[test]
fn a_table_fits_the_terminal() {
    let bed = TestBed::new(neglected_org());
    for width in [60, 100] {
        let output = Run::of(bed.command("check").env("COLUMNS", width.to_string())).exits(0).out;
        assert!(output.lines().all(|line| line.chars().count() <= width), "{output}");
    }
}
