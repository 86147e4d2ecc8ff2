//! A simulated Atlas, a receiver and a folder, and ways to run the binary against them.

use std::cell::Cell;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use atlas_audit::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
pub use atlas_audit::fake_atlas::{Answer, Atlas, Org, Permit, Receiver};
pub use chrono::TimeDelta;
pub use serde_json::{Value, json};

pub const BINARY: &str = env!("CARGO_BIN_EXE_atlas-audit");
pub const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
pub const OWNER: &[&str] = &["GROUP_OWNER"];
pub const READ: &[&str] = &["GROUP_READ_ONLY"];
pub const USERS_ONLY: &str = "sources = [\"project_users\"]";
pub const ROSTER: &str = "[roster]\nfile = \"people.csv\"";
pub const NONE: [&str; 0] = [];
pub const ADA: &str = "ada@example.com";
pub const BOB: &str = "bob@example.com";
pub const EVE: &str = "eve@example.net";

pub static EVENT_SCHEMA: LazyLock<Schema> =
    LazyLock::new(|| Schema::new(serde_json::from_str(include_str!("../../docs/event.schema.json")).unwrap()));

/// A JSON Schema, formats included.
pub struct Schema(boon::Schemas, boon::SchemaIndex);

impl Schema {
    pub fn new(schema: Value) -> Self {
        let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
        compiler.enable_format_assertions();
        compiler.add_resource("urn:test:schema", schema).unwrap();
        let index = compiler.compile("urn:test:schema", &mut schemas).unwrap();
        Self(schemas, index)
    }

    #[track_caller]
    pub fn check(&self, value: &Value) {
        self.0.validate(value, self.1).unwrap_or_else(|error| panic!("{error} in {value}"));
    }
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Ada owns prod and dev. Bob reads prod.
pub fn acme() -> Org {
    let mut org = Org::new(0, "Acme");
    for project in ["prod", "dev"] {
        org.add_project(project);
        org.grant(project, User, ADA, OWNER);
    }
    org.grant("prod", User, BOB, READ);
    org.age();
    org
}

pub struct TestBed {
    pub atlas: Atlas,
    pub receiver: Receiver,
    pub dir: tempfile::TempDir,
    seen: Cell<usize>,
}

impl TestBed {
    pub fn new(org: Org) -> Self {
        let (atlas, receiver) = (Atlas::start(vec![org]).unwrap(), Receiver::start().unwrap());
        let bed = Self { atlas, receiver, dir: tempfile::tempdir().unwrap(), seen: Cell::new(0) };
        bed.configure("", "", "");
        bed
    }

    /// Past its baseline.
    pub fn watching(org: Org, org_settings: &str) -> Self {
        let bed = Self::new(org);
        bed.configure("", org_settings, "");
        assert_eq!(types(&bed.poll()), ["audit.baseline"]);
        bed
    }

    /// `rest` goes on in the table of the webhook "main", and may start other tables.
    pub fn configure(&self, top: &str, org: &str, rest: &str) {
        let (credential, url) = (self.atlas.service_account(0), self.receiver.url());
        let webhook = format!("[webhooks.main]\nurl = \"{url}\"\nsecret = \"{SECRET}\"");
        self.write("atlas-audit.toml", format!("{top}\n[organizations.acme]\n{credential}{org}\n{webhook}\n{rest}\n"));
    }

    pub fn rewrite_config(&self, from: &str, to: &str) {
        let text = self.read("atlas-audit.toml");
        assert!(text.contains(from), "{from} is not in {text}");
        self.write("atlas-audit.toml", text.replace(from, to));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap()).into_owned()
    }

    /// Any program, in the folder and with an empty environment.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.current_dir(self.dir.path()).stdin(Stdio::null());
        command
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(BINARY);
        command.args(arguments.split_whitespace());
        command
    }

    pub fn run(&self, arguments: &str) -> Run {
        Run::of(&mut self.command(arguments))
    }

    pub fn rows(&self, arguments: &str) -> Vec<Value> {
        self.run(&format!("{arguments} --format json")).rows()
    }

    /// The events that the receiver has accepted since the last look, each held against the schema.
    pub fn new_events(&self) -> Vec<Value> {
        let all = self.receiver.bodies();
        let new = all[self.seen.replace(all.len())..].to_vec();
        new.iter().for_each(|event| EVENT_SCHEMA.check(event));
        new
    }

    #[track_caller]
    pub fn poll(&self) -> Vec<Value> {
        self.run("poll").exits(0);
        self.new_events()
    }

    #[track_caller]
    pub fn poll_after(&self, change: impl FnOnce(&mut Org)) -> Vec<Value> {
        self.atlas.edit(change);
        self.poll()
    }

    /// The one event that a change raises.
    #[track_caller]
    pub fn expect_one(&self, kind: &str, change: impl FnOnce(&mut Org)) -> Value {
        let mut events = self.poll_after(change);
        assert_eq!(types(&events), [kind], "{events:#?}");
        events.remove(0)
    }

    /// Waits for the daemon to deliver an event of this type, and returns all that came.
    #[track_caller]
    pub fn wait_for(&self, kind: &str) -> Vec<Value> {
        let mut events = Vec::new();
        wait_until(kind, || {
            events.extend(self.new_events());
            types(&events).contains(&kind)
        });
        events
    }

    /// Answers in Atlas's place for each request whose path and query hold `part`.
    pub fn fail(&self, part: &str, answer: Answer) {
        let part = part.to_owned();
        self.atlas.intercept(move |request, _| request.target.contains(&part).then(|| answer.clone()));
    }

    pub fn stop_intercepting(&self) {
        self.atlas.intercept(|_, _| None);
    }

    pub fn requests(&self, part: &str) -> usize {
        self.atlas.state().requests.iter().filter(|target| target.contains(part)).count()
    }

    pub fn id(&self, project: &str) -> String {
        self.atlas.edit(|org| org.project_id(project))
    }

    pub fn daemon(&self) -> Process {
        self.spawn(&mut self.command("run"))
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        let log = tempfile::NamedTempFile::new().unwrap();
        let file = File::options().append(true).open(log.path()).unwrap();
        Process { child: command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(), log }
    }

    pub fn sql(&self, statements: &str) {
        block_on(async {
            let mut conn = self.connect().await;
            sqlx::raw_sql(sqlx::AssertSqlSafe(statements)).execute(&mut conn).await.unwrap();
            sqlx::Connection::close(conn).await.unwrap();
        });
    }

    pub async fn connect(&self) -> sqlx::SqliteConnection {
        let options =
            sqlx::sqlite::SqliteConnectOptions::new().filename(self.path("atlas-audit.db")).create_if_missing(true);
        sqlx::ConnectOptions::connect(&options).await.unwrap()
    }
}

#[derive(Debug)]
pub struct Run {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.out.contains(text) || self.err.contains(text), "no {text:?} in:\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn does_not_say(self, text: &str) -> Self {
        assert!(!self.out.contains(text) && !self.err.contains(text), "{text:?} in:\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn rows(self) -> Vec<Value> {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("no JSON array: {self:?}"))
    }
}

/// Killed when dropped.
pub struct Process {
    pub child: Child,
    log: tempfile::NamedTempFile,
}

impl Process {
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub fn polls(&self) -> usize {
        self.log().matches("poll finished").count()
    }

    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        assert!(comes_true(|| self.log().contains(text)), "no {text:?} in:\n{}", self.log());
    }

    /// The first address in its output that is no link into the console.
    pub fn site(&self) -> String {
        let find = || {
            let log = self.log();
            let mut urls = log.split_whitespace().filter_map(|word| Some(&word[word.find("http://127.0.0.1:")?..]));
            urls.find(|url| !url.contains("/v2")).map(|url| url.trim_end_matches('/').to_owned())
        };
        assert!(comes_true(|| find().is_some()), "no address in:\n{}", self.log());
        find().unwrap()
    }

    pub fn signal(&self, name: &str) {
        Run::of(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())])).exits(0);
    }

    pub fn stop(&mut self, signal: &str) {
        self.signal(signal);
        assert_eq!(self.child.wait().unwrap().code(), Some(0), "{}", self.log());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The limit only ends a test that has failed. No test asserts on speed.
pub fn comes_true(mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > Duration::from_secs(90) {
            return false;
        }
        std::thread::sleep(Duration::from_millis(25));
    }
    true
}

#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(comes_true(condition), "gave up waiting for {what}");
}

pub fn types(events: &[Value]) -> Vec<&str> {
    column(events, "/type")
}

/// The string at a JSON pointer in each row.
pub fn column<'a>(rows: &'a [Value], pointer: &str) -> Vec<&'a str> {
    rows.iter().map(|row| text(row, pointer)).collect()
}

pub fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

/// Rows of `access` in the simulator's terms.
pub fn as_access(rows: &[Value]) -> std::collections::BTreeSet<atlas_audit::fake_atlas::Access> {
    let path = |row: &Value| if row["via"]["name"].is_null() { "/via/kind" } else { "/via/name" };
    rows.iter()
        .map(|row| ["/project/name", "/principal/name", "/role", path(row), "/status"].map(|p| text(row, p).to_owned()))
        .collect()
}

/// A moment after all that has been recorded and before all that will be.
pub fn mark_time() -> String {
    let now = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
    std::thread::sleep(Duration::from_millis(2));
    now
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

pub struct Page {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub body: String,
}

pub fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

pub fn get(url: &str, headers: &[(&str, &str)]) -> Page {
    block_on(async {
        let response = headers
            .iter()
            .fold(client().get(url), |request, (name, value)| request.header(*name, *value))
            .send()
            .await
            .unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Page { status, headers, body: String::from_utf8_lossy(&response.bytes().await.unwrap()).into_owned() }
    })
}

/// A loopback port on which nothing listens.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub fn wait_for_port(port: u16) {
    wait_until("a server", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
}

/// "type severity" for each event.
pub fn types_and_severities(events: &[Value]) -> Vec<String> {
    events.iter().map(|event| format!("{} {}", text(event, "/type"), text(event, "/severity"))).collect()
}

/// The string at a JSON pointer in each item of a list in an event's data.
pub fn data_column<'a>(event: &'a Value, list: &str, pointer: &str) -> Vec<&'a str> {
    column(event["data"][list].as_array().unwrap(), pointer)
}

impl TestBed {
    /// A poll in which something cannot be read.
    #[track_caller]
    pub fn failing_poll(&self) -> Vec<Value> {
        self.run("poll").exits(1);
        self.new_events()
    }

    /// Has each request whose path and query hold one of `parts` fail.
    pub fn fail_all(&self, parts: Vec<String>) {
        self.atlas.intercept(move |request, _| {
            parts.iter().any(|part| request.target.contains(part)).then(|| Answer::with(200, "<html>"))
        });
    }

    /// Delays the answers to the requests whose path holds `part`.
    pub fn slow(&self, part: &str, milliseconds: u64) {
        let (part, delay) = (part.to_owned(), Duration::from_millis(milliseconds));
        self.atlas.intercept(move |request, state| {
            request.path().contains(&part).then(|| state.answer(request).after(delay))
        });
    }

    /// The configured service account becomes an API key that may read so much.
    pub fn replace_credential(&self, permit: Permit) {
        self.atlas.edit(|org| org.permit = permit);
        self.rewrite_config(&self.atlas.service_account(0), &self.atlas.api_key(0));
    }
}

pub const ORG_USERS: &str = "/orgs/a00000000000000000000000/users";

/// An XLSX file of one sheet.
pub fn workbook(rows: &[Vec<String>]) -> Vec<u8> {
    let mut workbook = rust_xlsxwriter::Workbook::new();
    workbook.add_worksheet().write_row_matrix(0, 0, rows.to_vec()).unwrap();
    workbook.save_to_buffer().unwrap()
}
