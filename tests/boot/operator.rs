//! Runs commands in the virtual machine as its operator would, and takes them from docs/operating.md.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

const MANUAL: &str = include_str!("../../docs/operating.md");

/// The script that `sudoedit` runs in place of an editor.
const EDITOR: &str = "/usr/local/bin/typist";

const MAX_WAIT: Duration = Duration::from_secs(150);

pub struct ScriptResult {
    pub succeeded: bool,
    /// Standard output and standard error together.
    pub output: String,
}

pub fn report_passed(step: &str) {
    println!("ok: {step}");
}

/// Runs a script as the operator, who may use sudo. The script may fail.
pub fn try_run(script: &str) -> ScriptResult {
    let output = Command::new("setpriv")
        .args(["--reuid=operator", "--regid=users", "--clear-groups", "--reset-env", "bash", "-ec"])
        .arg(format!("exec 2>&1; export SUDO_EDITOR={EDITOR}; {script}"))
        .current_dir("/srv/checkout")
        .output()
        .unwrap();
    ScriptResult { succeeded: output.status.success(), output: String::from_utf8_lossy(&output.stdout).into_owned() }
}

/// Runs a script that must succeed, and returns its output.
#[track_caller]
pub fn run(script: &str) -> String {
    let ScriptResult { succeeded, output } = try_run(script);
    assert!(succeeded, "{script}\n{output}");
    output
}

#[track_caller]
pub fn assert_prints(script: &str, text: &str) {
    let output = run(script);
    assert!(output.contains(text), "{script} did not say {text:?}:\n{output}");
}

/// Returns the first block of commands under a heading of the manual.
pub fn manual_script(heading: &str) -> &'static str {
    let (_, section) = MANUAL.split_once(&format!("## {heading}\n")).unwrap();
    let (_, from_block) = section.split_once("```sh\n").unwrap();
    let (script, _) = from_block.split_once("```").unwrap();
    script
}

/// Returns `command`, after checking that the manual gives it within a sentence.
#[track_caller]
pub fn documented(command: &str) -> &str {
    assert!(MANUAL.contains(&format!("`{command}`")), "the manual does not have {command}");
    command
}

/// Installs an editor for `sudoedit`. Each pair is the start of a file's name, and the text to write to that file.
pub fn install_editor(texts: &[(&str, &str)]) {
    // The empty loop leaves the last argument in `$file`.
    let mut script = String::from("#!/bin/sh\nfor file; do :; done\ncase ${file##*/} in\n");
    for (name_prefix, text) in texts {
        script += &format!("{name_prefix}*) cat >\"$file\" <<'TEXT'\n{text}\nTEXT\n;;\n");
    }
    script += "esac\n";

    fs::write(EDITOR, script).unwrap();
    run(&format!("sudo chmod 755 {EDITOR}"));
}

/// Returns a property of the systemd unit.
pub fn unit_property(name: &str) -> String {
    let output = Command::new("systemctl").args(["show", "atlas-audit", "--value", "-p", name]).output().unwrap();
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

/// Returns the service's log. `options` are further options of `journalctl`.
pub fn journal(options: &str) -> String {
    let journalctl = documented("journalctl -u atlas-audit");
    run(&format!("sudo {journalctl} --no-pager -o cat {options}"))
}

#[track_caller]
pub fn wait_until(description: &str, condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < MAX_WAIT, "gave up waiting for {description}:\n{}", journal("-n 30"));
        std::thread::sleep(Duration::from_millis(500));
    }
}
