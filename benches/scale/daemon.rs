//! Runs the binary as a daemon, and follows its log.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use crate::process::Process;
use crate::rig::Rig;

/// How many lines of the log are shown if the daemon ends.
const MAX_RECENT_LINES: usize = 20;

/// A running daemon. If it ends, the benchmark fails with its exit status and the last lines of its log.
pub struct Daemon {
    process: Process,
    log: Receiver<String>,
    recent_lines: VecDeque<String>,
}

impl Daemon {
    pub fn start(rig: &Rig) -> Self {
        let mut child = rig.command("run").stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());

        // A thread drains the log all the time, so that the daemon never blocks on a full pipe.
        let (sender, log) = channel();
        std::thread::spawn(move || {
            for line in stderr.lines().map_while(Result::ok) {
                if sender.send(line).is_err() {
                    break;
                }
            }
        });

        Self { process: Process { child }, log, recent_lines: VecDeque::new() }
    }

    /// Waits for the next line of the log that contains `text`, and returns it.
    pub fn wait_for_line(&mut self, text: &str) -> String {
        while let Some(line) = self.next_line() {
            if line.contains(text) {
                return line;
            }
        }
        self.fail()
    }

    pub fn wait_for_poll(&mut self) {
        self.wait_for_line("poll finished");
    }

    pub fn assert_running(&mut self) {
        if self.process.child.try_wait().unwrap().is_some() {
            self.fail();
        }
    }

    pub fn reload(&self) {
        let pid = self.process.child.id().to_string();
        Command::new("kill").args(["-HUP", &pid]).status().unwrap();
    }

    pub fn resident_megabytes(&mut self) -> f64 {
        self.assert_running();
        self.process.resident_megabytes().unwrap()
    }

    pub fn peak_megabytes(&mut self) -> f64 {
        self.assert_running();
        self.process.peak_megabytes().unwrap()
    }

    /// Waits for the next line of the log. It returns `None` once the log has ended.
    fn next_line(&mut self) -> Option<String> {
        let line = self.log.recv().ok()?;
        if self.recent_lines.len() == MAX_RECENT_LINES {
            self.recent_lines.pop_front();
        }
        self.recent_lines.push_back(line.clone());
        Some(line)
    }

    /// Reads the rest of the log of a daemon that has ended, and panics with the last lines.
    fn fail(&mut self) -> ! {
        while self.next_line().is_some() {}
        let status = self.process.child.wait().unwrap();
        let lines = self.recent_lines.make_contiguous().join("\n");
        panic!("the daemon ended with {status}:\n{lines}")
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.assert_running();
        }
    }
}
