//! Finds, reads and validates the configuration.
//!
//! Loading has two steps. `Config::load` reads no secret, so the commands that only read the database work for
//! someone who may not see them. `Config::read_secrets` then reads the secrets, and can be repeated to notice a rotation.

pub mod encoding;
mod environment;
mod error;
mod expected;
mod http;
mod organization;
mod owners;
mod policy;
mod roster;
mod schedule;
mod secret;
mod secret_keys;
mod table;
mod terraform;
mod tree;
mod webhook;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use chrono::TimeDelta;
use chrono_tz::{TZ_VARIANTS, Tz};
pub use environment::Environment;
pub use error::ConfigError;
use error::{Parsed, Result};
pub use organization::{Credential, Login, Organization};
pub use roster::RosterSettings;
pub use schedule::Schedule;
use secret::SecretRef;
pub use secret::{Secret, new_signing_secret};
use table::{Table, one_of};
pub use terraform::TerraformSettings;
use tree::Tree;
pub use webhook::{Endpoint, Format, Webhook};

use crate::model::{Watch, parse_span, text};
use crate::routing::Expected;
use crate::rules::Policy;
use crate::settings::{Purpose, Settings};

/// The config file that is looked for in the working directory.
pub const LOCAL_FILE: &str = "atlas-audit.toml";
const SYSTEM_FILE: &str = "/etc/atlas-audit/config.toml";
const SYSTEM_STATE_DIRECTORY: &str = "/var/lib/atlas-audit";

const DEFAULT_DATABASE: &str = "atlas-audit.db";
const DEFAULT_SCHEDULE: &str = "*/5 * * * *";
const DEFAULT_WATCH_INTERVAL: Duration = Duration::from_secs(15);
const DEFAULT_CONCURRENCY: usize = 32;
const DEFAULT_WARN_BEFORE: [TimeDelta; 2] = [TimeDelta::days(7), TimeDelta::days(1)];

const ROOT_KEYS: &[&str] = &[
    "database",
    "schedule",
    "timezone",
    "watch_interval",
    "concurrency",
    "log_format",
    "heartbeat_url",
    "heartbeat_url_file",
    "organizations",
    "invitations",
    "webhooks",
    "policy",
    "expected",
    "owners",
    "roster",
    "terraform",
    "http",
];

/// The validated configuration. Its secrets have been located, but not read.
#[derive(Clone, Debug)]
pub struct Config {
    /// The config file, or `None` if everything comes from the environment.
    pub file: Option<PathBuf>,
    pub database: PathBuf,
    pub schedule: Schedule,
    pub timezone: Tz,
    /// How often the activity feeds are read between polls, or `None` if they are not.
    pub watch_interval: Option<Duration>,
    /// The maximum number of requests in flight to Atlas, over all organizations.
    pub concurrency: usize,
    pub json_logs: bool,
    pub organizations: Vec<Organization>,
    /// How long before an invitation expires each warning is raised.
    pub warn_before: Vec<TimeDelta>,
    pub webhooks: Vec<Webhook>,
    pub policy: Policy,
    pub expected: Vec<Expected>,
    pub roster: Option<RosterSettings>,
    pub terraform: Option<TerraformSettings>,
    /// The address of the web server, or `None` if it is off.
    pub listen: Option<SocketAddr>,
    http_token: Option<SecretRef>,
    heartbeat_url: Option<SecretRef>,
}

/// The secrets of a `Config`, in the order of its organizations and webhooks.
#[derive(Clone, Debug, PartialEq)]
pub struct Secrets {
    pub logins: Vec<Login>,
    pub endpoints: Vec<Endpoint>,
    pub http_token: Option<Secret>,
    pub heartbeat_url: Option<Secret>,
}

/// Finds the config file: the one that `--config` names, else the one that `ATLAS_AUDIT_CONFIG` names, else the
/// first of the default paths that exists.
pub fn locate(flag: Option<&Path>, env: &Environment) -> Option<PathBuf> {
    if let Some(path) = flag {
        return Some(path.to_owned());
    }
    if let Some(path) = env.get("ATLAS_AUDIT_CONFIG") {
        return Some(PathBuf::from(path));
    }
    [LOCAL_FILE, SYSTEM_FILE].into_iter().map(PathBuf::from).find(|path| may_exist(path))
}

/// A system file that we have no permission to look for counts as existing. Reading it then reports the error, which
/// is better than running on the defaults.
fn may_exist(path: &Path) -> bool {
    match path.symlink_metadata() {
        Ok(_) => true,
        Err(error) => path.is_absolute() && error.kind() == ErrorKind::PermissionDenied,
    }
}

impl Config {
    /// Reads and validates the file and the environment, and stops at the first mistake.
    pub fn load(file: Option<&Path>, env: &Environment) -> Result<Self> {
        let tree = Tree::read(file, env)?;
        let root = Table::root(&tree, ROOT_KEYS)?;

        let timezone = root.parsed("timezone", parse_timezone)?.unwrap_or(Tz::UTC);
        let schedule = read_schedule(&root)?;
        let watch_interval = root.parsed("watch_interval", parse_watch_interval)?;
        let warn_before = read_warn_before(&root)?;
        let http = http::read(&root)?;
        let roster = roster::read(&root, timezone)?;

        let database = root.text("database")?.unwrap_or_else(|| DEFAULT_DATABASE.to_owned());
        let database_folder = state_directory(file, env).unwrap_or(tree.folder());

        let concurrency = root.number("concurrency", 1..=256)?.unwrap_or(DEFAULT_CONCURRENCY);
        let log_format = root.parsed("log_format", |text| one_of(text, ["text", "json"]))?;

        let webhooks = webhook::read(&root, timezone)?;
        let mut policy = policy::read(&root, timezone)?;
        let expected = expected::read(&root, timezone)?;
        let terraform = terraform::read(&root)?;
        policy.roster_settings = roster.as_ref().map(RosterSettings::rule_settings).unwrap_or_default();
        policy.terraform_settings = terraform.as_ref().map(TerraformSettings::rule_settings).unwrap_or_default();

        Ok(Self {
            file: file.map(Path::to_owned),
            database: database_folder.join(database),
            schedule,
            timezone,
            watch_interval: watch_interval.unwrap_or(Some(DEFAULT_WATCH_INTERVAL)),
            concurrency,
            json_logs: log_format == Some("json"),
            organizations: organization::read(&root)?,
            warn_before,
            webhooks,
            policy,
            expected,
            roster,
            terraform,
            listen: http.listen,
            http_token: http.token,
            heartbeat_url: root.secret("heartbeat_url")?,
        })
    }

    /// Returns the part of the configuration that the audit's decisions depend on.
    pub fn settings(&self, secrets: &Secrets) -> Settings {
        let mut watches = Vec::new();
        for (organization, login) in self.organizations.iter().zip(&secrets.logins) {
            watches.push(Watch { user: login.user().to_owned(), ..organization.watch.clone() });
        }
        Settings {
            purpose: Purpose::Watching,
            watches,
            policy: self.policy.clone(),
            watch_interval: self.watch_interval.unwrap_or_default(),
            warn_before: self.warn_before.clone(),
            routes: secrets.endpoints.iter().map(|endpoint| endpoint.route.clone()).collect(),
            expected: self.expected.clone(),
        }
    }

    /// Returns the settings that a question needs. It sends nothing and signs in nowhere, so no secret is read.
    pub fn query_settings(&self) -> Settings {
        Settings {
            watches: self.organizations.iter().map(|organization| organization.watch.clone()).collect(),
            policy: self.policy.clone(),
            expected: self.expected.clone(),
            ..Settings::default()
        }
    }

    /// Returns a copy without webhooks, heartbeat and web server. A command that sends and serves nothing uses it, so
    /// that it does not need their secrets.
    pub fn without_outputs(&self) -> Self {
        Self { webhooks: Vec::new(), heartbeat_url: None, http_token: None, listen: None, ..self.clone() }
    }

    pub fn webhook_names(&self) -> Vec<&str> {
        self.webhooks.iter().map(|webhook| webhook.name.as_str()).collect()
    }

    /// Reads every secret, and refuses a config that watches nothing.
    pub fn read_secrets(&self) -> Result<Secrets> {
        if self.organizations.is_empty() {
            return Err(self.nothing_to_watch_error());
        }
        Ok(Secrets {
            logins: self.organizations.iter().map(Organization::read_secrets).collect::<Result<_>>()?,
            endpoints: self.webhooks.iter().map(Webhook::read_secrets).collect::<Result<_>>()?,
            http_token: self.http_token.as_ref().map(http::read_token).transpose()?,
            heartbeat_url: self.heartbeat_url.as_ref().map(SecretRef::read_url).transpose()?,
        })
    }

    fn nothing_to_watch_error(&self) -> ConfigError {
        let cause = match &self.file {
            Some(file) => format!("{} has no [organizations.NAME] table", file.display()),
            None => "no config file was found".to_owned(),
        };
        ConfigError(format!(
            "nothing to watch: {cause}, and no Atlas credential is in the environment. Set MONGODB_ATLAS_CLIENT_ID \
             and MONGODB_ATLAS_CLIENT_SECRET, or write a config with `atlas-audit init`"
        ))
    }
}

/// Returns the directory that holds the database of a system service. systemd passes it in `STATE_DIRECTORY`, as a
/// list separated by colons. A command that is run by hand on the system's config file gets the packaged default.
fn state_directory<'a>(file: Option<&Path>, env: &'a Environment) -> Option<&'a Path> {
    if let Some(directories) = env.get("STATE_DIRECTORY") {
        return directories.split(':').next().map(Path::new);
    }
    if file == Some(Path::new(SYSTEM_FILE)) {
        return Some(Path::new(SYSTEM_STATE_DIRECTORY));
    }
    None
}

fn read_schedule(root: &Table) -> Result<Schedule> {
    match root.parsed("schedule", Schedule::parse)? {
        Some(schedule) => Ok(schedule),
        None => Schedule::parse(DEFAULT_SCHEDULE).map_err(ConfigError),
    }
}

fn read_warn_before(root: &Table) -> Result<Vec<TimeDelta>> {
    let configured = match root.table("invitations", &["warn_before"])? {
        Some(invitations) => invitations.parsed_list("warn_before", parse_span)?,
        None => None,
    };
    Ok(configured.unwrap_or_else(|| DEFAULT_WARN_BEFORE.to_vec()))
}

/// Parses an interval, or "off" as `None`.
fn parse_watch_interval(text: &str) -> Parsed<Option<Duration>> {
    if matches!(text.to_lowercase().as_str(), "off" | "false") {
        return Ok(None);
    }
    let interval = schedule::parse_interval(text).map_err(|problem| format!("{problem}, or \"off\""))?;
    Ok(Some(interval))
}

/// Parses an IANA name, in any letter case and with spaces for underscores.
fn parse_timezone(text: &str) -> Parsed<Tz> {
    let name = text.replace(' ', "_");
    if let Some(zone) = TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(&name)) {
        return Ok(*zone);
    }
    let hint = text::did_you_mean(text, TZ_VARIANTS.iter().map(|zone| zone.name()));
    Err(format!("is not an IANA time zone such as \"Europe/Berlin\"{hint}"))
}
