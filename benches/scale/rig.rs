//! Sets up the binary against a simulator, in a directory of its own, and runs its commands.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::process::Process;
use crate::simulator::{SECRET, Scale, Simulator};

/// The lines of an organization's table that choose its sources.
pub const USERS_ONLY: &str = "sources = [\"project_users\"]";
pub const EVERY_SOURCE: &str = "";

pub struct Rig {
    pub simulator: Simulator,
    directory: TempDir,
    org_count: usize,
}

impl Rig {
    pub fn new(scale: Scale) -> Self {
        // The directory is not in /tmp, which may be in memory and would make syncing free.
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        Self { simulator: Simulator::start(scale), directory, org_count: scale.orgs }
    }

    /// Writes a config that begins with `top_lines` and has `org_lines` in each organization's table.
    pub fn configure(&self, top_lines: &str, org_lines: &str) {
        let receiver_url = self.simulator.receiver_url();
        let atlas_url = self.simulator.atlas_url();
        let webhook_key = "A".repeat(32);

        let mut config = format!(
            "{top_lines}\n\
             [webhooks.main]\n\
             url = \"{receiver_url}\"\n\
             secret = \"whsec_{webhook_key}\"\n"
        );
        for number in 0..self.org_count {
            config += &format!(
                "[organizations.o{number}]\n\
                 base_url = \"{atlas_url}\"\n\
                 client_id = \"mdb_sa_id_{number}\"\n\
                 client_secret = \"{SECRET}\"\n\
                 {org_lines}\n"
            );
        }
        fs::write(self.path("atlas-audit.toml"), config).unwrap();
    }

    /// Returns the path of a file in the binary's working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Prepares a run of the binary. `arguments` are separated by spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_atlas-audit"));
        command
            .args(arguments.split(' '))
            .env_clear()
            .current_dir(self.directory.path())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        command
    }

    /// Runs a command that must succeed.
    pub fn run(&self, arguments: &str) {
        let status = self.command(arguments).status().unwrap();
        assert!(status.success(), "{arguments} failed");
    }

    /// Runs a command, and returns the time from the start of its process to the exit.
    pub fn time(&self, arguments: &str) -> Duration {
        let started = Instant::now();
        self.run(arguments);
        started.elapsed()
    }

    /// Runs a command, and returns the peak of its resident memory, which is sampled until the process ends.
    pub fn peak_megabytes(&self, arguments: &str) -> f64 {
        let process = Process { child: self.command(arguments).spawn().unwrap() };
        let mut peak: f64 = 0.0;
        while let Some(megabytes) = process.peak_megabytes() {
            peak = peak.max(megabytes);
            sleep(Duration::from_millis(1));
        }
        peak
    }

    pub fn database(&self) -> PathBuf {
        self.path("atlas-audit.db")
    }

    pub fn delete_database(&self) {
        for extension in ["db", "db-wal", "db-shm"] {
            let _ = fs::remove_file(self.database().with_extension(extension));
        }
    }

    /// Replaces the database with a copy of a backup in the working directory.
    pub fn restore_database(&self, backup: &str) {
        self.delete_database();
        fs::copy(self.path(backup), self.database()).unwrap();
    }

    /// Returns the size of the database together with its write-ahead log.
    pub fn database_bytes(&self) -> f64 {
        ["db", "db-wal"]
            .iter()
            .filter_map(|extension| self.database().with_extension(extension).metadata().ok())
            .map(|metadata| metadata.len() as f64)
            .sum()
    }
}

/// Runs a future on two worker threads, as the binary's `poll` does.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(future)
}
