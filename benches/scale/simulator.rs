//! The process that holds the stand-in Atlas and the webhook receiver.
//!
//! The benchmark starts its own executable again for this, and controls it with one line of text for each command.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};
use std::time::Duration;

use atlas_audit::fake_atlas::{Answer, Atlas, Org, Receiver};

use crate::changes;
use crate::process::Process;

/// The first argument that makes the benchmark's executable act as the simulator.
pub const SUBCOMMAND: &str = "simulate";

/// The secret of every service account.
pub const SECRET: &str = "benchmark";

const STALLED_PROJECT: &str = "project-5";
const STALLED_PROJECT_DELAY: Duration = Duration::from_secs(3600);

/// With the 80 ms that every answer takes, a feed takes 3.5 seconds.
const SLOW_FEED_DELAY: Duration = Duration::from_millis(3420);

/// How large the simulated Atlas is, and how slowly it answers.
#[derive(Clone, Copy)]
pub struct Scale {
    pub orgs: usize,
    /// The number of projects in each organization.
    pub projects: usize,
    /// The number of users in each project.
    pub users: usize,
    pub delay_ms: u64,
}

impl Scale {
    fn to_arguments(self) -> [String; 4] {
        [self.orgs.to_string(), self.projects.to_string(), self.users.to_string(), self.delay_ms.to_string()]
    }

    fn from_arguments(arguments: &[String]) -> Self {
        Self {
            orgs: arguments[0].parse().unwrap(),
            projects: arguments[1].parse().unwrap(),
            users: arguments[2].parse().unwrap(),
            delay_ms: arguments[3].parse().unwrap(),
        }
    }
}

/// The benchmark's handle on a simulator's process.
pub struct Simulator {
    process: RefCell<Process>,
    replies: RefCell<BufReader<ChildStdout>>,
}

impl Simulator {
    pub fn start(scale: Scale) -> Self {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .arg(SUBCOMMAND)
            .args(scale.to_arguments())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        Self { process: RefCell::new(Process { child }), replies: RefCell::new(replies) }
    }

    pub fn atlas_url(&self) -> String {
        self.send("atlas url")
    }

    pub fn receiver_url(&self) -> String {
        self.send("receiver url")
    }

    /// Returns the id of [`changes::PROJECT`].
    pub fn project_id(&self) -> String {
        self.send("project id")
    }

    /// Returns the targets of the requests to Atlas since the last call, and forgets them.
    pub fn take_requests(&self) -> Vec<String> {
        self.send("take requests").split_whitespace().map(str::to_owned).collect()
    }

    /// Returns how many alerts the receiver has accepted.
    pub fn alert_count(&self) -> usize {
        self.send("alert count").parse().unwrap()
    }

    /// Returns how many alerts of one event type the receiver has accepted.
    pub fn alert_count_of(&self, event_type: &str) -> usize {
        self.send("alert types").split(' ').filter(|alert_type| *alert_type == event_type).count()
    }

    /// Makes one project stop answering, and makes the other feeds slow.
    pub fn stall(&self) {
        self.send("stall");
    }

    /// Makes one of the changes in [`changes`].
    pub fn change(&self, name: &str) {
        self.send(&format!("change: {name}"));
    }

    pub fn set_receiver_status(&self, status: u16) {
        self.send(&format!("receiver status: {status}"));
    }

    fn send(&self, command: &str) -> String {
        let mut process = self.process.borrow_mut();
        writeln!(process.child.stdin.as_mut().unwrap(), "{command}").unwrap();

        let replies = &mut *self.replies.borrow_mut();
        replies.lines().next().unwrap().unwrap()
    }
}

/// Runs in the simulator's process. It answers each line of its input with one line, until the input ends.
pub fn serve(arguments: &[String]) {
    let atlas = start_atlas(Scale::from_arguments(arguments));
    let receiver = Receiver::start().unwrap();

    for command in std::io::stdin().lines() {
        let reply = execute(&command.unwrap(), &atlas, &receiver);
        println!("{reply}");
    }
}

fn start_atlas(scale: Scale) -> Atlas {
    let orgs = (0..scale.orgs).map(|number| Org::sized(number, scale.projects, scale.users)).collect();
    let atlas = Atlas::start(orgs).unwrap();

    let mut state = atlas.state();
    state.delay = Duration::from_millis(scale.delay_ms);
    state.auth.secret = SECRET.to_owned();
    // Answers are cached, because a slow simulator would make every ratio look better than it is.
    state.cache = Some(HashMap::new());
    // Atlas's rate limits are not what is measured.
    state.rate_limit = Some((1e9, 1e9));
    drop(state);

    atlas
}

fn execute(command: &str, atlas: &Atlas, receiver: &Receiver) -> String {
    if let Some(name) = command.strip_prefix("change: ") {
        atlas.edit(|org| changes::apply(org, name));
        atlas.state().cache = Some(HashMap::new());
        return String::new();
    }
    if let Some(status) = command.strip_prefix("receiver status: ") {
        let status = status.parse().unwrap();
        receiver.reply(move |_| Answer::with(status, ""));
        return String::new();
    }

    match command {
        "atlas url" => atlas.url(),
        "receiver url" => receiver.url(),
        "project id" => atlas.edit(|org| org.project_id(changes::PROJECT)),
        "take requests" => std::mem::take(&mut atlas.state().requests).join(" "),
        "alert count" => receiver.accepted().len().to_string(),
        "alert types" => {
            let events = receiver.bodies();
            let types: Vec<&str> = events.iter().map(|event| event["type"].as_str().unwrap()).collect();
            types.join(" ")
        }
        "stall" => {
            stall(atlas);
            String::new()
        }
        _ => panic!("unknown command: {command}"),
    }
}

fn stall(atlas: &Atlas) {
    let stalled_id = atlas.edit(|org| org.project_id(STALLED_PROJECT));
    atlas.intercept(move |request, state| {
        if request.path().contains(&stalled_id) {
            Some(state.answer(request).after(STALLED_PROJECT_DELAY))
        } else if request.path().ends_with("/events") {
            Some(state.answer(request).after(SLOW_FEED_DELAY))
        } else {
            None
        }
    });
}
