//! The real Alertmanager, with clocks that differ, a restart and a path prefix.

use crate::harness::*;
use crate::others::shell;

struct Alertmanager {
    port: u16,
    process: Option<Process>,
}

impl Alertmanager {
    fn start(bed: &TestBed) -> Self {
        let mut it = Self { port: free_port(), process: None };
        it.restart(bed);
        let hook =
            format!("[webhooks.am]\nurl = \"{}\"\nformat = \"alertmanager\"\nmin_severity = \"warning\"", it.url());
        bed.configure("", "", &format!("{hook}\n[policy]\nallowed_domains = [\"example.com\"]"));
        it
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}/prefix", self.port)
    }

    fn restart(&mut self, bed: &TestBed) {
        self.process = None;
        bed.write("alertmanager.yml", "route: {receiver: none}\nreceivers: [{name: none}]");
        let flags = format!(
            "--config.file=alertmanager.yml --storage.path=data --cluster.listen-address= --web.route-prefix=/prefix --web.listen-address=127.0.0.1:{}",
            self.port
        );
        self.process = Some(bed.spawn(bed.program("prometheus-alertmanager").args(flags.split(' '))));
        wait_for_port(self.port);
    }

    fn alerts(&self) -> Vec<Value> {
        serde_json::from_str(&get(&format!("{}/api/v2/alerts", self.url()), &[]).body).unwrap()
    }

    fn firing(&self) -> Vec<String> {
        let labels = |alert: &Value| {
            ["type", "principal", "roles"]
                .map(|name| text(&alert["labels"], &format!("/{name}")))
                .join(" ")
                .trim()
                .to_owned()
        };
        let mut lines = Vec::from_iter(self.alerts().iter().map(labels));
        lines.sort();
        lines
    }
}

/// A poll by a clock that is off.
fn poll_at(bed: &TestBed, offset: &str) {
    shell(bed, &format!("FAKETIME_DONT_FAKE_MONOTONIC=1 faketime -m -f {offset} {BINARY} poll"));
}

#[test]
#[ignore = "needs prometheus-alertmanager and faketime"]
fn a_condition_opens_once_outlives_a_restart_and_closes_whichever_clock_is_ahead() {
    let (change, violation) = ("member.added eve@example.net GROUP_OWNER", "policy.violated eve@example.net");
    for offset in ["+0.05", "+2m", "-2m"] {
        let bed = TestBed::new(acme());
        let mut manager = Alertmanager::start(&bed);
        poll_at(&bed, offset);
        bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
        [(); 2].iter().for_each(|()| poll_at(&bed, offset));
        assert_eq!(manager.firing(), [change, violation]);
        let soon = (chrono::Utc::now() + TimeDelta::minutes(63)).to_rfc3339();
        assert!(column(&manager.alerts(), "/endsAt").iter().all(|end| *end < soon.as_str()));

        manager.restart(&bed);
        poll_at(&bed, offset);
        assert_eq!(manager.firing(), [violation]);
        bed.atlas.edit(|org| org.grant_org(User, EVE, &[]));
        poll_at(&bed, offset);
        assert_eq!(manager.firing(), NONE, "{offset}");
    }
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn an_alert_that_version_0_1_opened_is_the_one_that_ends() {
    let (bed, _) = crate::upgrade::format_1();
    let manager = Alertmanager::start(&bed);
    bed.sql("UPDATE deliveries SET webhook = 'am', state = 'delivered'");
    let condition = format!("policy:a00000000000000000000000:allowed_domains:{EVE}");
    let labels = json!({"alertname": "AtlasAudit", "type": "policy.violated", "severity": "warning", "organization": "Acme", "condition": condition});
    let opened = json!([{"labels": labels, "endsAt": chrono::Utc::now() + TimeDelta::days(365)}]).to_string();
    let post = client()
        .post(format!("{}/api/v2/alerts", manager.url()))
        .header("content-type", "application/json")
        .body(opened);
    block_on(async { post.send().await }).unwrap().error_for_status().unwrap();

    let violations = || Vec::from_iter(manager.firing().into_iter().filter(|it| it.starts_with("policy")));
    bed.poll_after(|org| org.grant("prod", User, EVE, READ));
    assert_eq!(violations(), ["policy.violated"], "raised again and renewed, it is still the same alert");
    bed.poll_after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(violations(), NONE);
}

#[test]
#[ignore = "needs faketime"]
fn a_member_whom_a_poll_saw_is_no_visitor_by_a_clock_that_is_off() {
    for offset in ["+2m", "-2m"] {
        let bed = TestBed::new(acme());
        poll_at(&bed, offset);
        // Each stay is shorter than the second to which Atlas tells its time.
        for name in ["a", "b", "c", "d"].map(|name| format!("{name}@example.com")) {
            bed.atlas.edit(|org| org.grant("prod", User, &name, READ));
            poll_at(&bed, offset);
            bed.atlas.edit(|org| org.grant_org(User, &name, &[]));
            poll_at(&bed, offset);
        }
        let news = bed.new_events();
        assert_eq!(types(&news).iter().filter(|it| **it == "member.added").count(), 4);
        assert!(!types(&news).contains(&"access.transient"), "{offset}");
    }
}

#[test]
#[ignore = "needs faketime"]
fn a_failure_that_came_and_went_ends_after_an_hour_of_calm() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    for _ in 0..2 {
        bed.fail("/v2/", Answer::error(403, "IP_ADDRESS_NOT_ON_ACCESS_LIST"));
        bed.failing_poll();
        bed.stop_intercepting();
        bed.poll();
    }
    assert_eq!(
        ["+50m", "+61m"].map(|offset| (poll_at(&bed, offset), types(&bed.new_events()).concat()).1),
        ["", "audit.recovered"]
    );
}
