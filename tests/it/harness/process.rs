//! Programs that have finished or that run in the background, and assertions on their output.

use std::fs::{self, File};
use std::process::{Child, Command};

use tempfile::NamedTempFile;

use super::{Value, comes_true};

/// The exit code and output of a program that has finished.
#[derive(Debug)]
pub struct Run {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Run {
    /// Runs `command` until it exits.
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self {
            code: output.status.code(),
            out: String::from_utf8_lossy(&output.stdout).into_owned(),
            err: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.out, self.err);
        self
    }

    /// Asserts that `text` is on standard output or standard error.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.contains(text), "no {text:?} in:\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub fn does_not_say(self, text: &str) -> Self {
        assert!(!self.contains(text), "{text:?} in:\n{}{}", self.out, self.err);
        self
    }

    /// Parses standard output as a JSON array.
    #[track_caller]
    pub fn rows(self) -> Vec<Value> {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("no JSON array: {self:?}"))
    }

    fn contains(&self, text: &str) -> bool {
        self.out.contains(text) || self.err.contains(text)
    }
}

/// A program that runs in the background. It is killed when this value is dropped.
pub struct Process {
    pub child: Child,
    /// Standard output and standard error both go to this file.
    log: NamedTempFile,
}

impl Process {
    pub(super) fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let stdout = File::options().append(true).open(log.path()).unwrap();
        let stderr = stdout.try_clone().unwrap();
        let child = command.stdout(stdout).stderr(stderr).spawn().unwrap();
        Self { child, log }
    }

    /// Returns all that the program has written so far.
    pub fn log(&self) -> String {
        let bytes = fs::read(self.log.path()).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Counts the polls that have finished.
    pub fn polls(&self) -> usize {
        self.log().matches("poll finished").count()
    }

    /// Waits until `text` appears in the log.
    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        assert!(comes_true(|| self.log().contains(text)), "no {text:?} in:\n{}", self.log());
    }

    /// Waits until the program has logged the URL of its site, and returns it without a trailing slash.
    pub fn site(&self) -> String {
        assert!(comes_true(|| self.logged_site().is_some()), "no address in:\n{}", self.log());
        self.logged_site().unwrap()
    }

    /// Returns the first loopback URL in the log that is not a link into the simulated Atlas console.
    fn logged_site(&self) -> Option<String> {
        for word in self.log().split_whitespace() {
            let Some(start) = word.find("http://127.0.0.1:") else {
                continue;
            };
            let url = &word[start..];
            if !url.contains("/v2") {
                return Some(url.trim_end_matches('/').to_owned());
            }
        }
        None
    }

    /// Sends a signal, which is named as for `kill`: "TERM" or "HUP", for example.
    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        Run::of(Command::new("sh").args(["-c", &script])).exits(0);
    }

    /// Sends a signal, and asserts that the program then exits with code 0.
    pub fn stop(&mut self, signal: &str) {
        self.signal(signal);
        let status = self.child.wait().unwrap();
        assert_eq!(status.code(), Some(0), "{}", self.log());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
