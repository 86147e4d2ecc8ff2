//! The test bed, which configures the binary, runs it, and controls the Atlas that it reads.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection, SqliteConnection};

use super::{
    Answer, Atlas, BINARY, EVENT_SCHEMA, Org, Permit, Process, Receiver, Run, SECRET, Value, block_on, types,
    wait_until,
};

/// A simulated Atlas, a webhook receiver, and a temporary folder with a config that points to both.
pub struct TestBed {
    pub atlas: Atlas,
    pub receiver: Receiver,
    pub dir: tempfile::TempDir,
    /// How many of the receiver's events `new_events` has returned.
    returned_events: Cell<usize>,
}

/// Setting up.
impl TestBed {
    pub fn new(org: Org) -> Self {
        let bed = Self {
            atlas: Atlas::start(vec![org]).unwrap(),
            receiver: Receiver::start().unwrap(),
            dir: tempfile::tempdir().unwrap(),
            returned_events: Cell::new(0),
        };
        bed.configure("", "", "");
        bed
    }

    /// Returns a test bed whose first poll is over, so that whatever happens next counts as a change.
    pub fn watching(org: Org, org_settings: &str) -> Self {
        let bed = Self::new(org);
        bed.configure("", org_settings, "");
        assert_eq!(types(&bed.poll()), ["audit.baseline"]);
        bed
    }

    /// Writes the config, with extra lines in three places.
    ///
    /// `top_level` comes before any table, and `org_settings` goes into the organization's table. `rest` continues the
    /// table of the webhook "main", and may start other tables.
    pub fn configure(&self, top_level: &str, org_settings: &str, rest: &str) {
        let credential = self.atlas.service_account(0);
        let organization = format!("[organizations.acme]\n{credential}{org_settings}");
        let webhook = format!("[webhooks.main]\nurl = \"{}\"\nsecret = \"{SECRET}\"", self.receiver.url());
        self.write("atlas-audit.toml", format!("{top_level}\n{organization}\n{webhook}\n{rest}\n"));
    }

    /// Replaces text in the config, and fails if the text is not there.
    pub fn rewrite_config(&self, from: &str, to: &str) {
        let config = self.read("atlas-audit.toml");
        assert!(config.contains(from), "{from} is not in {config}");
        self.write("atlas-audit.toml", config.replace(from, to));
    }

    /// Replaces the configured service account with an API key that may read what `permit` allows.
    pub fn replace_credential(&self, permit: Permit) {
        self.atlas.edit(|org| org.permit = permit);
        self.rewrite_config(&self.atlas.service_account(0), &self.atlas.api_key(0));
    }

    /// Makes the config read the client secret from `file`. Returns the secret, and does not write the file.
    pub fn use_client_secret_file(&self, file: &str) -> String {
        let secret = self.atlas.state().auth.secret.clone();
        self.rewrite_config(&format!("client_secret = \"{secret}\""), &format!("client_secret_file = \"{file}\""));
        secret
    }
}

/// The files in the folder.
impl TestBed {
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// Reads a file as text. Invalid UTF-8 is replaced, so that a test can search a binary file too.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&self.read_bytes(name)).into_owned()
    }

    pub fn read_bytes(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }
}

/// Running programs.
impl TestBed {
    /// Prepares any program to run in the folder, with only `PATH` in its environment.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear();
        if let Some(path) = std::env::var_os("PATH") {
            command.env("PATH", path);
        }
        command.current_dir(self.dir.path()).stdin(Stdio::null());
        command
    }

    /// Prepares the binary to run with `arguments`, which are split at whitespace.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(BINARY);
        command.args(arguments.split_whitespace());
        command
    }

    /// Runs the binary until it exits.
    pub fn run(&self, arguments: &str) -> Run {
        Run::of(&mut self.command(arguments))
    }

    /// Runs the binary and returns the rows of its JSON output, whatever its exit code.
    pub fn rows(&self, arguments: &str) -> Vec<Value> {
        self.run(&format!("{arguments} --format json")).rows()
    }

    /// Starts `atlas-audit run` in the background.
    pub fn daemon(&self) -> Process {
        self.spawn(&mut self.command("run"))
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        Process::spawn(command)
    }
}

/// Polls and their events.
impl TestBed {
    /// Returns the events that the receiver has accepted since the last call, and checks each against the schema.
    pub fn new_events(&self) -> Vec<Value> {
        let mut accepted = self.receiver.bodies();
        let already_returned = self.returned_events.replace(accepted.len());
        let events = accepted.split_off(already_returned);
        for event in &events {
            EVENT_SCHEMA.check(event);
        }
        events
    }

    /// Runs a poll that must succeed, and returns the new events.
    #[track_caller]
    pub fn poll(&self) -> Vec<Value> {
        self.run("poll").exits(0);
        self.new_events()
    }

    /// Runs a poll that must fail, as when something cannot be read, and returns the new events.
    #[track_caller]
    pub fn failing_poll(&self) -> Vec<Value> {
        self.run("poll").exits(1);
        self.new_events()
    }

    /// Changes the organization, then polls.
    #[track_caller]
    pub fn poll_after(&self, change: impl FnOnce(&mut Org)) -> Vec<Value> {
        self.atlas.edit(change);
        self.poll()
    }

    /// Asserts that a change raises exactly one event, of the given type, and returns that event.
    #[track_caller]
    pub fn expect_one(&self, event_type: &str, change: impl FnOnce(&mut Org)) -> Value {
        let mut events = self.poll_after(change);
        assert_eq!(types(&events), [event_type], "{events:#?}");
        events.remove(0)
    }

    /// Waits for the daemon to deliver an event of the given type, and returns all the new events.
    #[track_caller]
    pub fn wait_for(&self, event_type: &str) -> Vec<Value> {
        let mut events = Vec::new();
        wait_until(event_type, || {
            events.extend(self.new_events());
            types(&events).contains(&event_type)
        });
        events
    }
}

/// The simulated Atlas. It has one interceptor, so `fail`, `fail_all` and `slow` replace each other.
impl TestBed {
    /// Gives `answer` in place of Atlas's own to each request whose path and query contain `part`.
    pub fn fail(&self, part: &str, answer: Answer) {
        let part = part.to_owned();
        self.atlas
            .intercept(move |request, _| if request.target.contains(&part) { Some(answer.clone()) } else { None });
    }

    /// Gives an answer that is not JSON to each request whose path and query contain one of `parts`.
    pub fn fail_all(&self, parts: Vec<String>) {
        self.atlas.intercept(move |request, _| {
            let should_fail = parts.iter().any(|part| request.target.contains(part));
            if should_fail { Some(Answer::with(200, "<html>")) } else { None }
        });
    }

    /// Delays the answer to each request whose path contains `part`.
    pub fn slow(&self, part: &str, milliseconds: u64) {
        let part = part.to_owned();
        let delay = Duration::from_millis(milliseconds);
        self.atlas.intercept(move |request, state| {
            if !request.path().contains(&part) {
                return None;
            }
            Some(state.answer(request).after(delay))
        });
    }

    pub fn stop_intercepting(&self) {
        self.atlas.intercept(|_, _| None);
    }

    /// Counts the requests so far whose path and query contain `part`.
    pub fn requests(&self, part: &str) -> usize {
        self.atlas.state().requests.iter().filter(|target| target.contains(part)).count()
    }

    /// Returns the id of the project with this name.
    pub fn id(&self, project: &str) -> String {
        self.atlas.edit(|org| org.project_id(project))
    }
}

/// Direct access to the database.
impl TestBed {
    pub fn sql(&self, statements: &str) {
        block_on(async {
            let mut connection = self.connect().await;
            sqlx::raw_sql(sqlx::AssertSqlSafe(statements)).execute(&mut connection).await.unwrap();
            connection.close().await.unwrap();
        });
    }

    /// Returns the result of a `SELECT count(*)`.
    pub fn sql_count(&self, query: &'static str) -> i64 {
        block_on(async {
            let mut connection = self.connect().await;
            sqlx::query_scalar(query).fetch_one(&mut connection).await.unwrap()
        })
    }

    /// Opens the database, and creates the file if it is missing.
    pub async fn connect(&self) -> SqliteConnection {
        let options = SqliteConnectOptions::new().filename(self.path("atlas-audit.db")).create_if_missing(true);
        options.connect().await.unwrap()
    }
}
