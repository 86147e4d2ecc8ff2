//! Delivery to the real Alertmanager, across a restart and under a path prefix, and polls whose clock is off.

use chrono::Utc;

use crate::harness::*;
use crate::others::shell;

struct Alertmanager {
    port: u16,
    process: Option<Process>,
}

impl Alertmanager {
    /// Starts Alertmanager, and configures it as the webhook "am" beside a rule that Eve's address breaks.
    fn start(bed: &TestBed) -> Self {
        let mut manager = Self { port: free_port(), process: None };
        manager.restart(bed);

        let url = manager.url();
        let webhook = format!("[webhooks.am]\nurl = \"{url}\"\nformat = \"alertmanager\"\nmin_severity = \"warning\"");
        bed.configure("", "", &format!("{webhook}\n[policy]\nallowed_domains = [\"example.com\"]"));
        manager
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}/prefix", self.port)
    }

    /// Alertmanager keeps its alerts in memory, so a restart loses them.
    fn restart(&mut self, bed: &TestBed) {
        // Dropping the old process kills it, which frees the port.
        self.process = None;

        bed.write("alertmanager.yml", "route: {receiver: none}\nreceivers: [{name: none}]");
        let mut command = bed.program("prometheus-alertmanager");
        command.args([
            "--config.file=alertmanager.yml",
            "--storage.path=data",
            "--cluster.listen-address=",
            "--web.route-prefix=/prefix",
            &format!("--web.listen-address=127.0.0.1:{}", self.port),
        ]);
        self.process = Some(bed.spawn(&mut command));
        wait_for_port(self.port);
    }

    fn alerts_url(&self) -> String {
        format!("{}/api/v2/alerts", self.url())
    }

    fn alerts(&self) -> Vec<Value> {
        serde_json::from_str(&get(&self.alerts_url(), &[]).body).unwrap()
    }

    fn post_alert(&self, alert: &Value) {
        let body = json!([alert]).to_string();
        let request = client().post(self.alerts_url()).header("content-type", "application/json").body(body);
        let response = block_on(async { request.send().await }).unwrap();
        response.error_for_status().unwrap();
    }

    /// Returns "type principal roles" for each alert, sorted.
    fn firing(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for alert in self.alerts() {
            let labels = joined_fields(&alert["labels"], &["/type", "/principal", "/roles"]);
            lines.push(labels.trim().to_owned());
        }
        lines.sort();
        lines
    }

    fn firing_violations(&self) -> Vec<String> {
        self.firing().into_iter().filter(|line| line.starts_with("policy")).collect()
    }
}

/// Polls with the wall clock shifted by `offset`, which is in faketime's syntax.
fn poll_with_clock_offset(bed: &TestBed, offset: &str) {
    shell(bed, &format!("FAKETIME_DONT_FAKE_MONOTONIC=1 faketime -m -f {offset} {BINARY} poll"));
}

#[test]
#[ignore = "needs prometheus-alertmanager and faketime"]
fn a_condition_opens_once_survives_a_restart_and_closes_whichever_clock_is_ahead() {
    let change = "member.added eve@example.net GROUP_OWNER";
    let violation = "policy.violated eve@example.net";
    for offset in ["+0.05", "+2m", "-2m"] {
        let bed = TestBed::new(acme());
        let mut manager = Alertmanager::start(&bed);
        poll_with_clock_offset(&bed, offset);

        bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
        poll_with_clock_offset(&bed, offset);
        poll_with_clock_offset(&bed, offset);
        assert_eq!(manager.firing(), [change, violation]);
        let latest_end = (Utc::now() + TimeDelta::minutes(63)).to_rfc3339();
        for end in column(&manager.alerts(), "/endsAt") {
            assert!(end < latest_end.as_str(), "{end}");
        }

        manager.restart(&bed);
        poll_with_clock_offset(&bed, offset);
        assert_eq!(manager.firing(), [violation]);

        bed.atlas.edit(|org| org.grant_org(User, EVE, &[]));
        poll_with_clock_offset(&bed, offset);
        assert_eq!(manager.firing(), NONE, "{offset}");
    }
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn a_violation_that_becomes_critical_fires_once_and_ends() {
    let bed = TestBed::new(acme());
    let manager = Alertmanager::start(&bed);
    bed.rewrite_config("[policy]", "[policy]\npreset = \"recommended\"");
    let firing_severities = || {
        let mut alerts = manager.alerts();
        alerts.retain(|alert| text(alert, "/labels/condition").contains(EVE));
        column(&alerts, "/labels/severity").join(" ")
    };
    bed.poll();

    bed.poll_after(|org| org.grant("prod", User, EVE, READ));
    assert_eq!(firing_severities(), "warning");
    bed.poll_after(|org| org.grant("prod", User, EVE, OWNER));
    assert_eq!(firing_severities(), "critical");
    bed.poll_after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(firing_severities(), "");
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn an_alert_that_version_0_1_opened_is_renewed_and_closed_under_its_own_labels() {
    let (bed, _) = crate::upgrade::format_1();
    let manager = Alertmanager::start(&bed);

    // Both the database and Alertmanager are made to look as if version 0.1 had delivered the violation.
    bed.sql("UPDATE deliveries SET webhook = 'am', state = 'delivered'");
    manager.post_alert(&json!({
        "labels": {
            "alertname": "AtlasAudit",
            "type": "policy.violated",
            "severity": "warning",
            "organization": "Acme",
            "condition": format!("policy:a00000000000000000000000:allowed_domains:{EVE}"),
        },
        "endsAt": Utc::now() + TimeDelta::days(365),
    }));

    bed.poll_after(|org| org.grant("prod", User, EVE, READ));
    let violations = manager.firing_violations();
    assert_eq!(violations, ["policy.violated"], "raised again and renewed, it is still the same alert");

    bed.poll_after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(manager.firing_violations(), NONE);
}

#[test]
#[ignore = "needs faketime"]
fn a_member_whom_a_poll_saw_is_not_reported_as_transient_when_the_clock_is_off() {
    for offset in ["+2m", "-2m"] {
        let bed = TestBed::new(acme());
        poll_with_clock_offset(&bed, offset);

        // Each membership lasts less than a second, which is the precision of Atlas's times.
        for address in ["a@example.com", "b@example.com", "c@example.com", "d@example.com"] {
            bed.atlas.edit(|org| org.grant("prod", User, address, READ));
            poll_with_clock_offset(&bed, offset);
            bed.atlas.edit(|org| org.grant_org(User, address, &[]));
            poll_with_clock_offset(&bed, offset);
        }

        let events = bed.new_events();
        let additions = events.iter().filter(|event| event["type"] == "member.added").count();
        assert_eq!(additions, 4);
        assert!(!types(&events).contains(&"access.transient"), "{offset}");
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_flapping_failure_ends_after_an_hour_without_failures() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    for _ in 0..2 {
        bed.fail("/v2/", Answer::error(403, "IP_ADDRESS_NOT_ON_ACCESS_LIST"));
        bed.failing_poll();
        bed.stop_intercepting();
        bed.poll();
    }

    poll_with_clock_offset(&bed, "+50m");
    assert_eq!(types(&bed.new_events()), NONE);
    poll_with_clock_offset(&bed, "+61m");
    assert_eq!(types(&bed.new_events()), ["audit.recovered"]);
}
