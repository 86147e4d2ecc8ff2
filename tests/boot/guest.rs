//! The virtual machine, as its operator sees it.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use atlas_audit::fake_atlas::{Atlas, Kind, Org, Receiver};

pub const CONFIG: &str = "/etc/atlas-audit/config.toml";
pub const SECRET: &str = "mdb_sa_sk_guest";
const MANUAL: &str = include_str!("../../docs/operating.md");

pub struct Guest {
    pub atlas: Atlas,
    pub receiver: Receiver,
}

impl Guest {
    /// On fixed ports, so that the config outlasts a reboot.
    pub fn new(org: Org, port: u16) -> Self {
        let atlas = Atlas::start_on(port, vec![org]).unwrap();
        atlas.state().auth.secret = SECRET.to_owned();
        Self { atlas, receiver: Receiver::start_on(port + 1).unwrap() }
    }

    /// An example config, edited as its comments and the manual say.
    pub fn filled_in(&self, example: &str) -> String {
        let mut config = example.replace("mdb_sa_id_0123456789abcdef01234567", "mdb_sa_id_0");
        for key in ["[organizations.main]", "client_id =", "client_secret_file =", "url_file =", "base_url ="] {
            config = config.replacen(&format!("# {key}"), key, 1);
        }
        config.replace("https://cloud.mongodb.com", &self.atlas.url())
    }

    pub fn told(&self) -> Vec<String> {
        self.receiver.bodies().iter().map(|event| format!("{} {}", event["type"], event["summary"])).collect()
    }

    pub fn wait_to_hear(&self, words: &str) {
        wait_until(words, || self.told().iter().any(|line| line.contains(words)));
    }

    pub fn add_owner(&self, address: &str) {
        self.atlas.edit(|org| org.grant("prod", Kind::User, address, &["GROUP_OWNER"]));
    }
}

pub fn step(name: &str) {
    println!("ok: {name}");
}

/// As the operator, who may use sudo. Gives whether it succeeded, and all that it printed.
pub fn attempt(script: &str) -> (bool, String) {
    let mut shell = Command::new("setpriv");
    shell.args(["--reuid=operator", "--regid=users", "--clear-groups", "--reset-env", "bash", "-ec"]);
    let script = format!("exec 2>&1; export SUDO_EDITOR=/usr/local/bin/typist; {script}");
    let output = shell.arg(script).current_dir("/srv/checkout").output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&output.stdout).into_owned())
}

#[track_caller]
pub fn run(script: &str) -> String {
    let (succeeded, output) = attempt(script);
    assert!(succeeded, "{script}\n{output}");
    output
}

#[track_caller]
pub fn says(script: &str, words: &str) {
    let output = run(script);
    assert!(output.contains(words), "{script} did not say {words:?}:\n{output}");
}

/// The first block of commands under a heading of the manual.
pub fn manual(heading: &str) -> &'static str {
    MANUAL
        .split_once(&format!("## {heading}\n"))
        .unwrap()
        .1
        .split_once("```sh\n")
        .unwrap()
        .1
        .split_once("```")
        .unwrap()
        .0
}

/// A command that the manual gives within a sentence.
#[track_caller]
pub fn quoted(command: &str) -> &str {
    assert!(MANUAL.contains(&format!("`{command}`")), "the manual does not have {command}");
    command
}

/// Has `sudoedit` type these texts into the files whose names start so.
pub fn will_type(texts: &[(&str, &str)]) {
    let mut typist = String::from("#!/bin/sh\nfor file; do :; done\ncase ${file##*/} in\n");
    texts.iter().for_each(|(name, text)| typist += &format!("{name}*) cat >\"$file\" <<'TEXT'\n{text}\nTEXT\n;;\n"));
    fs::write("/usr/local/bin/typist", typist + "esac\n").unwrap();
    run("sudo chmod 755 /usr/local/bin/typist");
}

pub fn property(name: &str) -> String {
    let output = Command::new("systemctl").args(["show", "atlas-audit", "--value", "-p", name]).output().unwrap();
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

pub fn journal(options: &str) -> String {
    run(&format!("sudo {} --no-pager -o cat {options}", quoted("journalctl -u atlas-audit")))
}

#[track_caller]
pub fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(150), "gave up waiting for {what}:\n{}", journal("-n 30"));
        std::thread::sleep(Duration::from_millis(500));
    }
}

pub fn files_are_the_services() {
    assert_eq!(run("sudo find /var/lib/atlas-audit ! -user atlas-audit -o -perm /077"), "");
}
