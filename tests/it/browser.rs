//! The site in Chromium, with JavaScript off. Screenshots go to target/tmp/screenshots.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

struct Browser {
    session: String,
    _driver: Process,
}

fn call(method: &str, url: &str, body: &Value) -> Value {
    let reply = block_on(async {
        client().request(method.parse().unwrap(), url).body(body.to_string()).send().await?.bytes().await
    });
    serde_json::from_slice::<Value>(&reply.unwrap()).unwrap()["value"].take()
}

impl Browser {
    fn open(bed: &TestBed) -> Self {
        let port = free_port();
        let driver = bed.spawn(bed.program("chromedriver").arg(format!("--port={port}")).env("HOME", bed.dir.path()));
        wait_for_port(port);
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \
                     --disable-sync --hide-scrollbars --lang=en-US";
        let is_root = std::os::unix::fs::MetadataExt::uid(&bed.dir.path().metadata().unwrap()) == 0;
        let args: Vec<&str> = flags.split_whitespace().chain(is_root.then_some("--no-sandbox")).collect();
        let options = json!({"args": args, "prefs": {"profile.managed_default_content_settings.javascript": 2}});
        let url = format!("http://127.0.0.1:{port}/session");
        let session = call("POST", &url, &json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}}));
        let browser =
            Self { session: format!("{url}/{}", session["sessionId"].as_str().expect("a session")), _driver: driver };
        browser.emulate(1280, 960, "light");
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let value = call("POST", &format!("{}/{path}", self.session), &body);
        assert!(value["error"].is_null(), "{path} {body}: {value}");
        value
    }

    fn get(&self, path: &str) -> Value {
        let page = get(&format!("{}/{path}", self.session), &[]);
        assert_eq!(page.status, 200, "{}", page.body);
        serde_json::from_str::<Value>(&page.body).unwrap()["value"].take()
    }

    fn emulate(&self, width: u32, height: u32, scheme: &str) {
        let metrics = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.post("goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": metrics}));
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.post("goog/cdp/execute", json!({"cmd": "Emulation.setEmulatedMedia", "params": media}));
    }

    fn visit(&self, url: &str) {
        self.post("url", json!({"url": url}));
    }

    fn all(&self, selector: &str) -> Vec<String> {
        let found = self.post("elements", json!({"using": "css selector", "value": selector}));
        let path = |element: &Value| {
            format!("element/{}", element.as_object().unwrap().values().next().unwrap().as_str().unwrap())
        };
        found.as_array().unwrap().iter().map(path).collect()
    }

    fn texts(&self, selector: &str) -> Vec<String> {
        self.all(selector).iter().map(|element| text(&self.get(&format!("{element}/text")), "").to_owned()).collect()
    }

    /// Types and presses Enter, then waits for the page that this leads to.
    fn enter(&self, selector: &str, keys: &str) {
        let before = self.get("url");
        self.post(&format!("{}/value", self.all(selector)[0]), json!({"text": format!("{keys}\u{e007}")}));
        wait_until("the next page", || self.get("url") != before);
    }

    fn shoot(&self, name: &str) {
        let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(
            folder.join(format!("{name}.png")),
            BASE64_STANDARD.decode(text(&self.get("screenshot"), "")).unwrap(),
        )
        .unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        call("DELETE", &self.session, &Value::Null);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_demos_site_works_by_keyboard_in_both_schemes_and_on_a_phone() {
    let bed = TestBed::new(acme());
    let mut demo = bed.spawn(&mut bed.command("demo"));
    demo.wait_for("That was the story");
    let (site, browser) = (demo.site(), Browser::open(&bed));
    browser.visit(&site);
    assert!(browser.texts(".status")[0].contains("Healthy") && browser.all(".chart a").len() > 10);
    browser.shoot("overview");

    browser.enter("nav a[href='/access']", "");
    browser.shoot("access");
    browser.enter("input[name=q]", "NOOR");
    assert_eq!(
        (browser.texts("tbody th"), browser.texts("td .privileged.inherited").len()),
        (vec!["noor@example.com".to_owned()], 1)
    );
    browser.enter("tbody th a", "");
    assert!(
        browser.texts("tbody")[0].contains("team SRE") && browser.texts(".timeline")[0].contains("joined team SRE")
    );
    browser.shoot("person");
    browser.enter("input[name=at]", &(chrono::Utc::now() - TimeDelta::days(24)).format("%m%d%Y").to_string());
    assert_eq!(browser.texts("tbody td:nth-child(2)"), ["Project Read Only"]);

    let background = || browser.get(&format!("{}/css/background-color", browser.all("body")[0]));
    let light = background();
    browser.emulate(390, 900, "dark");
    assert_ne!(background(), light);
    for page in
        ["", "access", "events", "invitations", "violations", "leavers", "deliveries", "project?project=analytics"]
    {
        browser.visit(&format!("{site}/{page}"));
        assert_eq!(
            browser.get(&format!("{}/property/scrollWidth", browser.all("html")[0])),
            390,
            "{page} scrolls sideways"
        );
        browser.shoot(&format!("phone-{}", page.split('?').next().unwrap()));
    }
    demo.stop("INT");
}

#[test]
#[ignore = "needs Chromium"]
fn a_large_matrix_is_paged_and_a_project_named_script_is_text() {
    let mut org = Org::sized(0, 250, 40);
    org.add_project("<script>");
    org.grant("<script>", User, ADA, OWNER);
    let bed = TestBed::new(org);
    bed.configure("", USERS_ONLY, "[http]\nlisten = \"127.0.0.1:0\"");
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    let browser = Browser::open(&bed);
    browser.visit(&format!("{}/access", daemon.site()));
    assert_eq!(
        (browser.all("tbody tr").len(), &browser.texts(".pager span")[1]),
        (50, &"People 1–50 of 501".to_owned())
    );
    browser.shoot("large");
    browser.enter("a[rel=next]", "");
    assert_eq!(browser.texts(".pager span")[0], "Projects 13–24 of 251");
    browser.enter("input[name=q]", "<script>");
    browser.enter("thead a", "");
    assert_eq!((browser.texts("h1"), browser.all("script").len()), (vec!["<script>".to_owned()], 0));
}

#[test]
#[ignore = "needs Chromium"]
fn no_column_of_the_report_is_cut_off_on_screen_or_on_paper() {
    let bed = crate::followup::under_review();
    bed.poll_after(|org| {
        org.add_project("customer-data-platform-production-eu-west-1");
        let address = "someone.with.a.very.long.address@subsidiary.example.com";
        org.invite("customer-data-platform-production-eu-west-1", address, &["GROUP_DATA_ACCESS_READ_WRITE"]);
    });
    bed.run("report --from 1d --out wide").exits(0);
    let browser = Browser::open(&bed);
    browser.visit(&format!("file://{}", bed.path("wide/report.html").display()));
    // The second is A4 on its side, less the margins.
    for (width, media) in [(1300, "screen"), (1046, "print")] {
        browser.emulate(width, 1800, "light");
        browser.post("goog/cdp/execute", json!({"cmd": "Emulation.setEmulatedMedia", "params": {"media": media}}));
        browser.shoot(&format!("report-{media}"));
        for table in browser.all("table") {
            let rect = browser.get(&format!("{table}/rect"));
            assert!(rect["x"].as_f64().unwrap() + rect["width"].as_f64().unwrap() <= width.into(), "{media}: {rect}");
        }
    }
}
