//! Finds, reads and validates the configuration.
//!
//! Loading has two steps. `Config::load` reads no secret, so the commands that only read the database work for
//! someone who may not see them. `Config::unlock` then reads the secrets, and can be repeated to notice a rotation.

pub mod encoding;
mod error;
mod expected;
mod organization;
mod owners;
mod policy;
mod roster;
mod schedule;
mod secret;
mod table;
mod terraform;
mod tree;
mod webhook;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use chrono::TimeDelta;
use chrono_tz::Tz;
pub use error::ConfigError;
use error::Result;
pub use organization::{Credential, Login, Organization};
pub use roster::RosterSettings;
pub use schedule::Schedule;
use secret::SecretRef;
pub use secret::{Secret, new_signing_secret};
use table::Table;
pub use terraform::TerraformSettings;
pub use tree::Environment;
use tree::Tree;
pub use webhook::{Endpoint, Format, Webhook};

use crate::model::{Watch, parse_span, text};
use crate::routing::Expected;
use crate::rules::Policy;
use crate::settings::{Purpose, Settings};

pub const LOCAL_FILE: &str = "atlas-audit.toml";
const SYSTEM_FILE: &str = "/etc/atlas-audit/config.toml";
const SYSTEM_STATE: &str = "/var/lib/atlas-audit";

#[derive(Clone, Debug)]
pub struct Config {
    pub file: Option<PathBuf>,
    pub database: PathBuf,
    pub schedule: Schedule,
    pub timezone: Tz,
    pub watch_interval: Option<Duration>,
    pub concurrency: usize,
    pub json_logs: bool,
    pub organizations: Vec<Organization>,
    pub warn_before: Vec<TimeDelta>,
    pub webhooks: Vec<Webhook>,
    pub policy: Policy,
    pub expected: Vec<Expected>,
    pub roster: Option<RosterSettings>,
    pub terraform: Option<TerraformSettings>,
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

/// The file that a command uses: the flag, the variable, or the first usual place that has one.
pub fn locate(flag: Option<&Path>, env: &Environment) -> Option<PathBuf> {
    // A file that may exist and can't be looked at is an error to report, not a reason to use defaults.
    let usual = [LOCAL_FILE, SYSTEM_FILE].into_iter().map(PathBuf::from).find(|path| match path.symlink_metadata() {
        Ok(_) => true,
        Err(error) => path.is_absolute() && error.kind() == std::io::ErrorKind::PermissionDenied,
    });
    flag.map(Path::to_owned).or_else(|| env.get("ATLAS_AUDIT_CONFIG").map(PathBuf::from)).or(usual)
}

impl Config {
    pub fn load(file: Option<&Path>, env: &Environment) -> Result<Self> {
        let tree = Tree::read(file, env)?;
        let root = Table::root(
            &tree,
            &[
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
            ],
        )?;
        let timezone = root.parsed("timezone", parse_timezone)?.unwrap_or(Tz::UTC);
        let schedule = root.parsed("schedule", Schedule::parse)?;
        let watch_interval = root.parsed("watch_interval", |text| match text.to_lowercase().as_str() {
            "off" | "false" => Ok(None),
            _ => schedule::interval(text).map(Some).map_err(|why| format!("{why}, or \"off\"")),
        })?;
        let warn_before = match root.table("invitations", &["warn_before"])? {
            Some(invitations) => invitations.parsed_list("warn_before", parse_span)?,
            None => None,
        };
        let (listen, http_token) = match root.table("http", &["listen", "token", "token_file"])? {
            Some(http) => read_http(&http)?,
            None => (None, None),
        };
        let roster = roster::read(&root, timezone)?;
        let system = file.filter(|file| *file == Path::new(SYSTEM_FILE)).map(|_| SYSTEM_STATE);
        let state = env.get("STATE_DIRECTORY").and_then(|list| list.split(':').next()).or(system);
        let database = root.text("database")?.unwrap_or_else(|| "atlas-audit.db".to_owned());
        Ok(Self {
            file: file.map(Path::to_owned),
            database: state.map_or(tree.folder(), Path::new).join(database),
            schedule: schedule.map_or_else(|| Schedule::parse("*/5 * * * *").map_err(ConfigError), Ok)?,
            timezone,
            watch_interval: watch_interval.unwrap_or(Some(Duration::from_secs(15))),
            concurrency: root.number("concurrency", 1..=256)?.unwrap_or(32),
            json_logs: root.parsed("log_format", |text| table::one_of(text, ["text", "json"]))? == Some("json"),
            organizations: root.named_tables("organizations", organization::KEYS, Organization::read)?,
            warn_before: warn_before.unwrap_or_else(|| vec![TimeDelta::days(7), TimeDelta::days(1)]),
            webhooks: root
                .named_tables("webhooks", webhook::KEYS, |name, table| Webhook::read(name, table, timezone))?,
            policy: policy::read(&root, timezone)?,
            expected: expected::read(&root, timezone)?,
            roster,
            terraform: terraform::read(&root)?,
            listen,
            http_token,
            heartbeat_url: root.secret("heartbeat_url")?,
        })
    }

    /// What the audit's decisions depend on.
    pub fn settings(&self, secrets: &Secrets) -> Settings {
        let signed_in = self.organizations.iter().zip(&secrets.logins);
        Settings {
            purpose: Purpose::Watching,
            watches: signed_in
                .map(|(org, login)| Watch { user: login.user().to_owned(), ..org.watch.clone() })
                .collect(),
            policy: self.policy.clone(),
            watch_interval: self.watch_interval.unwrap_or_default(),
            warn_before: self.warn_before.clone(),
            routes: secrets.endpoints.iter().map(|endpoint| endpoint.route.clone()).collect(),
            expected: self.expected.clone(),
        }
    }

    /// For a command that sends and serves nothing, and so needs none of those secrets.
    pub fn without_outputs(&self) -> Self {
        Self { webhooks: Vec::new(), heartbeat_url: None, http_token: None, listen: None, ..self.clone() }
    }

    pub fn webhook_names(&self) -> Vec<&str> {
        self.webhooks.iter().map(|webhook| webhook.name.as_str()).collect()
    }

    /// Reads every secret, and refuses a config that watches nothing.
    pub fn unlock(&self) -> Result<Secrets> {
        if self.organizations.is_empty() {
            let file = self.file.as_ref().map_or("no config file was found".to_owned(), |file| {
                format!("{} has no [organizations.NAME] table", file.display())
            });
            return Err(ConfigError(format!(
                "nothing to watch: {file}, and no Atlas credential is in the environment. Set MONGODB_ATLAS_CLIENT_ID \
                 and MONGODB_ATLAS_CLIENT_SECRET, or write a config with `atlas-audit init`"
            )));
        }
        let token = |token: &SecretRef| {
            token.checked(
                |text| if text.len() < 16 { Err("must be at least 16 characters long".into()) } else { Ok(()) },
            )
        };
        Ok(Secrets {
            logins: self.organizations.iter().map(Organization::unlock).collect::<Result<_>>()?,
            endpoints: self.webhooks.iter().map(Webhook::unlock).collect::<Result<_>>()?,
            http_token: self.http_token.as_ref().map(token).transpose()?,
            heartbeat_url: self.heartbeat_url.as_ref().map(SecretRef::url).transpose()?,
        })
    }
}

fn read_http(http: &Table) -> Result<(Option<SocketAddr>, Option<SecretRef>)> {
    let listen = http.parsed("listen", |text| {
        let text = text.to_lowercase().replace("localhost", "127.0.0.1");
        text.parse::<SocketAddr>().map_err(|_| "must be an address and a port, such as \"127.0.0.1:9464\"".to_owned())
    })?;
    let listen = listen.unwrap_or(([127, 0, 0, 1], 9464).into());
    let token = match http.secret("token")? {
        None if !listen.ip().is_loopback() => {
            Some(http.missing("token", "is required because http.listen is beyond loopback; set token_file"))
        }
        token => token,
    };
    Ok((Some(listen), token))
}

fn parse_timezone(text: &str) -> std::result::Result<Tz, String> {
    let names = chrono_tz::TZ_VARIANTS.iter().map(|zone| zone.name());
    let found = chrono_tz::TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(&text.replace(' ', "_")));
    found
        .copied()
        .ok_or_else(|| format!("is not an IANA time zone such as \"Europe/Berlin\"{}", text::did_you_mean(text, names)))
}
