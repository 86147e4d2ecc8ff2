//! The site and the report in Chromium, with JavaScript off. Screenshots go to target/tmp/screenshots.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::Utc;

use crate::harness::*;

const CHROMIUM_FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    "--lang=en-US",
];

/// WebDriver's code for the Enter key.
const ENTER_KEY: char = '\u{e007}';

/// A WebDriver session, which ends when this value is dropped.
struct Browser {
    session_url: String,
    _driver: Process,
}

/// Sends a WebDriver request, and returns the `value` of its reply.
fn call_driver(method: &str, url: &str, body: &Value) -> Value {
    let reply = block_on(async {
        let request = client().request(method.parse().unwrap(), url).body(body.to_string());
        request.send().await.unwrap().bytes().await.unwrap()
    });
    let mut reply: Value = serde_json::from_slice(&reply).unwrap();
    reply["value"].take()
}

fn chromium_options(bed: &TestBed) -> Value {
    let mut flags = CHROMIUM_FLAGS.to_vec();
    // Chromium does not start as root with its sandbox on. The folder belongs to whoever runs the test.
    let is_root = bed.dir.path().metadata().unwrap().uid() == 0;
    if is_root {
        flags.push("--no-sandbox");
    }
    // The value 2 blocks JavaScript.
    json!({"args": flags, "prefs": {"profile.managed_default_content_settings.javascript": 2}})
}

impl Browser {
    fn open(bed: &TestBed) -> Self {
        let port = free_port();
        let driver = bed.spawn(bed.program("chromedriver").arg(format!("--port={port}")).env("HOME", bed.dir.path()));
        wait_for_port(port);

        let url = format!("http://127.0.0.1:{port}/session");
        let request = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": chromium_options(bed)}}});
        let session = call_driver("POST", &url, &request);
        let session_id = session["sessionId"].as_str().expect("a session");

        let browser = Self { session_url: format!("{url}/{session_id}"), _driver: driver };
        browser.emulate(1280, 960, "light");
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let value = call_driver("POST", &format!("{}/{path}", self.session_url), &body);
        assert!(value["error"].is_null(), "{path} {body}: {value}");
        value
    }

    fn get(&self, path: &str) -> Value {
        let page = get(&format!("{}/{path}", self.session_url), &[]);
        assert_eq!(page.status, 200, "{}", page.body);
        let mut reply: Value = serde_json::from_str(&page.body).unwrap();
        reply["value"].take()
    }

    /// Sends a command of the Chrome DevTools Protocol.
    fn send_devtools_command(&self, command: &str, parameters: Value) {
        self.post("goog/cdp/execute", json!({"cmd": command, "params": parameters}));
    }

    fn emulate(&self, width: u32, height: u32, color_scheme: &str) {
        let metrics = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.send_devtools_command("Emulation.setDeviceMetricsOverride", metrics);
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": color_scheme}]});
        self.send_devtools_command("Emulation.setEmulatedMedia", media);
    }

    fn visit(&self, url: &str) {
        self.post("url", json!({"url": url}));
    }

    /// Returns the WebDriver path of each element that matches a CSS selector.
    fn elements(&self, selector: &str) -> Vec<String> {
        let references = self.post("elements", json!({"using": "css selector", "value": selector}));
        let mut paths = Vec::new();
        for reference in references.as_array().unwrap() {
            // A reference is an object whose only value is the element's id.
            let id = reference.as_object().unwrap().values().next().unwrap();
            paths.push(format!("element/{}", id.as_str().unwrap()));
        }
        paths
    }

    fn texts(&self, selector: &str) -> Vec<String> {
        let mut texts = Vec::new();
        for element in self.elements(selector) {
            let content = self.get(&format!("{element}/text"));
            texts.push(text(&content, "").to_owned());
        }
        texts
    }

    fn background_color(&self) -> Value {
        self.get(&format!("{}/css/background-color", self.elements("body")[0]))
    }

    fn page_width(&self) -> Value {
        self.get(&format!("{}/property/scrollWidth", self.elements("html")[0]))
    }

    /// Types into the first matching element and presses Enter, then waits for the page that this leads to.
    fn submit(&self, selector: &str, keys: &str) {
        let previous_url = self.get("url");
        let element = &self.elements(selector)[0];
        self.post(&format!("{element}/value"), json!({"text": format!("{keys}{ENTER_KEY}")}));
        wait_until("the next page", || self.get("url") != previous_url);
    }

    /// Follows the first matching link by keyboard.
    fn follow_link(&self, selector: &str) {
        self.submit(selector, "");
    }

    fn save_screenshot(&self, name: &str) {
        let screenshot = self.get("screenshot");
        let png = BASE64_STANDARD.decode(text(&screenshot, "")).unwrap();

        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join(format!("{name}.png")), png).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        call_driver("DELETE", &self.session_url, &Value::Null);
    }
}

/// Goes from the demo's overview to one person, and then to that person's access at an earlier date.
fn look_up_a_person_by_keyboard(browser: &Browser) {
    browser.follow_link("nav a[href='/access']");
    browser.save_screenshot("access");

    browser.submit("input[name=q]", "NOOR");
    assert_eq!(browser.texts("tbody th"), ["noor@example.com"]);
    assert_eq!(browser.texts("td .privileged.inherited").len(), 1);

    browser.follow_link("tbody th a");
    assert!(browser.texts("tbody")[0].contains("team SRE"));
    assert!(browser.texts(".timeline")[0].contains("joined team SRE"));
    browser.save_screenshot("person");

    let earlier = Utc::now() - TimeDelta::days(24);
    browser.submit("input[name=at]", &earlier.format("%m%d%Y").to_string());
    assert_eq!(browser.texts("tbody td:nth-child(2)"), ["Project Read Only"]);
}

#[test]
#[ignore = "needs Chromium"]
fn the_demos_site_works_by_keyboard_in_both_color_schemes_and_on_a_phone() {
    let bed = TestBed::new(acme());
    let mut demo = bed.spawn(&mut bed.command("demo"));
    demo.wait_for("That was the story");
    let site = demo.site();
    let browser = Browser::open(&bed);

    browser.visit(&site);
    assert!(browser.texts(".status")[0].contains("Healthy"));
    assert!(browser.elements(".chart a").len() > 10);
    browser.save_screenshot("overview");

    look_up_a_person_by_keyboard(&browser);

    let phone_width = 390;
    let light_background = browser.background_color();
    browser.emulate(phone_width, 900, "dark");
    assert_ne!(browser.background_color(), light_background);

    let pages =
        ["", "access", "events", "invitations", "violations", "leavers", "deliveries", "project?project=analytics"];
    for page in pages {
        browser.visit(&format!("{site}/{page}"));
        assert_eq!(browser.page_width(), phone_width, "{page} scrolls sideways");
        let path = page.split('?').next().unwrap();
        browser.save_screenshot(&format!("phone-{path}"));
    }
    demo.stop("INT");
}

#[test]
#[ignore = "needs Chromium"]
fn a_large_matrix_is_paged_and_a_project_named_script_is_shown_as_text() {
    let mut org = Org::sized(0, 250, 40);
    org.add_project("<script>");
    org.grant("<script>", User, ADA, OWNER);
    let bed = TestBed::new(org);
    bed.configure("", USERS_ONLY, "[http]\nlisten = \"127.0.0.1:0\"");
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");

    let browser = Browser::open(&bed);
    browser.visit(&format!("{}/access", daemon.site()));
    assert_eq!(browser.elements("tbody tr").len(), 50);
    assert_eq!(browser.texts(".pager span")[1], "People 1–50 of 501");
    browser.save_screenshot("large");

    browser.follow_link("a[rel=next]");
    assert_eq!(browser.texts(".pager span")[0], "Projects 13–24 of 251");

    browser.submit("input[name=q]", "<script>");
    browser.follow_link("thead a");
    assert_eq!(browser.texts("h1"), ["<script>"]);
    assert_eq!(browser.elements("script").len(), 0);
}

#[test]
#[ignore = "needs Chromium"]
fn no_column_of_the_report_is_cut_off_on_screen_or_on_paper() {
    let bed = crate::followup::under_review();
    bed.poll_after(|org| {
        let project = "customer-data-platform-production-eu-west-1";
        let address = "someone.with.a.very.long.address@subsidiary.example.com";
        org.add_project(project);
        org.invite(project, address, &["GROUP_DATA_ACCESS_READ_WRITE"]);
    });
    bed.run("report --from 1d --out wide").exits(0);

    let browser = Browser::open(&bed);
    browser.visit(&format!("file://{}", bed.path("wide/report.html").display()));
    // The width for print is that of A4 in landscape, less the margins.
    for (width, media) in [(1300, "screen"), (1046, "print")] {
        browser.emulate(width, 1800, "light");
        browser.send_devtools_command("Emulation.setEmulatedMedia", json!({"media": media}));
        browser.save_screenshot(&format!("report-{media}"));

        for table in browser.elements("table") {
            let rect = browser.get(&format!("{table}/rect"));
            let right_edge = rect["x"].as_f64().unwrap() + rect["width"].as_f64().unwrap();
            assert!(right_edge <= f64::from(width), "{media}: {rect}");
        }
    }
}
