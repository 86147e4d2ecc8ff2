//! The simulator's process, and the binary set up against it.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use atlas_audit::fake_atlas::{Answer, Atlas, Org, Receiver};

pub const SECRET: &str = "benchmark";
pub const USERS_ONLY: &str = "sources = [\"project_users\"]";

/// Serves until its input ends, and answers each line of it with one line.
pub fn simulate(size: &[String]) {
    let [orgs, projects, users, delay_ms] = [0, 1, 2, 3].map(|index| size[index].parse::<usize>().unwrap());
    let (atlas, receiver) = (
        Atlas::start((0..orgs).map(|n| Org::sized(n, projects, users)).collect()).unwrap(),
        Receiver::start().unwrap(),
    );
    {
        let mut state = atlas.state();
        (state.delay, state.auth.secret) = (Duration::from_millis(delay_ms as u64), SECRET.to_owned());
        // A slow simulator would flatter every ratio, and Atlas's limits are not what is measured.
        (state.cache, state.rate_limit) = (Some(Default::default()), Some((1e9, 1e9)));
    }
    for command in std::io::stdin().lines().map(Result::unwrap) {
        let reply = match command.as_str() {
            "atlas" => atlas.url(),
            "receiver" => receiver.url(),
            "requests" => std::mem::take(&mut atlas.state().requests).join(" "),
            "project" => atlas.edit(|org| org.project_id("project-3")),
            "accepted" => receiver.accepted().len().to_string(),
            "told" => {
                receiver.bodies().iter().map(|event| event["type"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
            }
            "stall" => {
                let stalled = atlas.edit(|org| org.project_id("project-5"));
                atlas.intercept(move |request, state| match request.path() {
                    path if path.contains(&stalled) => Some(state.answer(request).after(Duration::from_secs(3600))),
                    path if path.ends_with("/events") => Some(state.answer(request).after(Duration::from_millis(3420))),
                    _ => None,
                });
                String::new()
            }
            change if atlas.edit(|org| crate::changes::make(org, change)) => {
                atlas.state().cache = Some(Default::default());
                String::new()
            }
            status => {
                let status = status.parse().unwrap();
                receiver.reply(move |_| Answer::with(status, ""));
                String::new()
            }
        };
        println!("{reply}");
    }
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    /// A line of /proc/PID/status, in megabytes. None once the process has ended.
    pub fn megabytes(&self, field: &str) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let kibibytes: f64 =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse().ok())?;
        Some(kibibytes * 1024.0 / 1e6)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Rig {
    simulator: RefCell<(Process, BufReader<ChildStdout>)>,
    pub dir: tempfile::TempDir,
    orgs: usize,
}

impl Rig {
    pub fn new(orgs: usize, projects: usize, users: usize, delay_ms: usize) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg("simulate").args([orgs, projects, users, delay_ms].map(|n| n.to_string()));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        // Not /tmp, which may be in memory and would make syncing free.
        Self {
            simulator: RefCell::new((Process(child), replies)),
            dir: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
            orgs,
        }
    }

    pub fn ask(&self, command: &str) -> String {
        let (process, replies) = &mut *self.simulator.borrow_mut();
        writeln!(process.0.stdin.as_mut().unwrap(), "{command}").unwrap();
        replies.lines().next().unwrap().unwrap()
    }

    /// The requests to Atlas since this was last asked.
    pub fn requests(&self) -> Vec<String> {
        self.ask("requests").split_whitespace().map(str::to_owned).collect()
    }

    pub fn configure(&self, top: &str, org: &str) {
        let mut config = format!(
            "{top}\n[webhooks.main]\nurl = \"{}\"\nsecret = \"whsec_{}\"\n",
            self.ask("receiver"),
            "A".repeat(32)
        );
        for n in 0..self.orgs {
            let atlas = self.ask("atlas");
            config += &format!(
                "[organizations.o{n}]\nbase_url = \"{atlas}\"\nclient_id = \"mdb_sa_id_{n}\"\nclient_secret = \"{SECRET}\"\n{org}\n"
            );
        }
        std::fs::write(self.dir.path().join("atlas-audit.toml"), config).unwrap();
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_atlas-audit"));
        command
            .args(arguments.split(' '))
            .env_clear()
            .current_dir(self.dir.path())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        command
    }

    /// From the start of the process to its exit.
    pub fn time(&self, arguments: &str) -> Duration {
        let started = Instant::now();
        assert!(self.command(arguments).status().unwrap().success(), "{arguments} failed");
        started.elapsed()
    }

    /// The kernel's high-water mark of a command's resident memory, read until the process ends.
    pub fn peak_megabytes(&self, arguments: &str) -> f64 {
        let process = Process(self.command(arguments).spawn().unwrap());
        std::iter::from_fn(|| process.megabytes("VmHWM"))
            .inspect(|_| std::thread::sleep(Duration::from_millis(1)))
            .fold(0.0, f64::max)
    }

    pub fn database(&self) -> PathBuf {
        self.dir.path().join("atlas-audit.db")
    }

    pub fn forget(&self) {
        ["db", "db-wal", "db-shm"]
            .iter()
            .for_each(|extension| drop(std::fs::remove_file(self.database().with_extension(extension))));
    }

    /// With the write-ahead log.
    pub fn database_bytes(&self) -> f64 {
        ["db", "db-wal"]
            .iter()
            .filter_map(|extension| self.database().with_extension(extension).metadata().ok())
            .map(|file| file.len() as f64)
            .sum()
    }
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap().block_on(future)
}
