//! Reads `[webhooks.NAME]`. Each table says where alerts go, in which format, and which of them.

use chrono::TimeDelta;
use chrono_tz::Tz;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use strum::IntoEnumIterator;
use url::Url;

use super::error::Result;
use super::schedule::Schedule;
use super::secret::{Secret, SecretRef, parse_url, read_roots, signing_key};
use super::secret_keys::SecretForm;
use super::table::{Table, one_of};
use crate::model::{self, Severity, Time};
use crate::net::Roots;
use crate::routing::Route;

const KEYS: &[&str] = &[
    "url",
    "url_file",
    "format",
    "secret",
    "secret_file",
    "routing_key",
    "routing_key_file",
    "template",
    "template_file",
    "headers",
    "headers_file",
    "events",
    "projects",
    "min_severity",
    "include_expected",
    "digest",
    "ca_file",
];

/// The URL of a webhook that sets only a `routing_key`.
const DEFAULT_PAGERDUTY_URL: &str = "https://events.pagerduty.com/v2/enqueue";

const DEFAULT_LEASE: TimeDelta = TimeDelta::minutes(20);

/// The domains of Power Automate in the commercial, government and Chinese clouds, and those of the retired Office
/// connectors.
const TEAMS_DOMAINS: &[&str] = &[
    "api.powerplatform.com",
    "api.gov.powerplatform.microsoft.us",
    "api.high.powerplatform.microsoft.us",
    "api.appsplatform.us",
    "api.powerplatform.partner.microsoftonline.cn",
    "webhook.office.com",
    "webhook.office365.us",
];

/// The format of a webhook's payloads. The names of the variants are part of `Endpoint::fingerprint`, which is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumIter)]
#[strum(serialize_all = "snake_case")]
pub enum Format {
    Json,
    Slack,
    Teams,
    Discord,
    GoogleChat,
    Pagerduty,
    Alertmanager,
    Template,
}

impl Format {
    pub fn is_chat(self) -> bool {
        match self {
            Self::Slack | Self::Teams | Self::Discord | Self::GoogleChat => true,
            Self::Json | Self::Pagerduty | Self::Alertmanager | Self::Template => false,
        }
    }

    /// Whether the receiver keeps a condition open until it is notified that the condition has ended.
    fn tracks_conditions(self) -> bool {
        match self {
            Self::Pagerduty | Self::Alertmanager => true,
            Self::Json | Self::Slack | Self::Teams | Self::Discord | Self::GoogleChat | Self::Template => false,
        }
    }

    /// Guesses the format from the hosts and paths of well-known receivers.
    fn guess_from_url(url: &Url) -> Self {
        if is_in_domains(url, &["hooks.slack.com", "hooks.slack-gov.com"]) {
            Self::Slack
        } else if is_in_domains(url, &["discord.com", "discordapp.com"]) {
            Self::Discord
        } else if is_in_domains(url, &["chat.googleapis.com"]) {
            Self::GoogleChat
        } else if is_in_domains(url, &["events.pagerduty.com", "events.eu.pagerduty.com"]) {
            Self::Pagerduty
        } else if is_in_domains(url, TEAMS_DOMAINS) || is_in_domains(url, &["logic.azure.com"]) {
            Self::Teams
        } else if url.path().trim_end_matches('/').ends_with("/api/v2/alerts") {
            Self::Alertmanager
        } else {
            Self::Json
        }
    }

    /// Returns why `guess_from_url` may be wrong, if the host serves more than one kind of receiver.
    fn guess_caveat(url: &Url) -> Option<&'static str> {
        if is_in_domains(url, &["logic.azure.com"]) {
            Some("this host serves plain Logic Apps as well as older Teams workflows")
        } else if is_in_domains(url, &["logic.azure.us", "logic.azure.cn"]) {
            Some("this host serves older Teams workflows as well as plain Logic Apps")
        } else {
            None
        }
    }
}

/// Whether the URL's host is one of the domains, or a subdomain of one.
fn is_in_domains(url: &Url, domains: &[&str]) -> bool {
    let host = url.host_str().unwrap_or_default();
    domains.iter().any(|domain| host == *domain || host.ends_with(&format!(".{domain}")))
}

/// The schedule on which the less urgent alerts for a chat are sent together.
#[derive(Clone, Debug, PartialEq)]
pub struct Digest(Schedule, Tz);

impl Digest {
    /// Returns when to send an alert that was queued at the given time. The result depends on nothing else, so a
    /// restart does not change it.
    pub fn due(&self, queued: Time) -> Time {
        let Self(schedule, timezone) = self;
        schedule.next_after(queued, *timezone).unwrap_or(queued)
    }
}

/// One `[webhooks.NAME]` table, before its secrets are read.
#[derive(Clone, Debug)]
pub struct Webhook {
    pub name: String,
    url: SecretRef,
    format: Option<Format>,
    signing_secrets: Vec<SecretRef>,
    routing_key: Option<SecretRef>,
    template: Option<SecretRef>,
    headers: Vec<(HeaderName, SecretRef)>,
    ca_file: Option<SecretRef>,
    include_expected: Option<bool>,
    pub digest: Option<Digest>,
    /// The fields that depend on the format are not set yet, because the format can depend on the secret URL.
    route: Route,
}

pub fn read(root: &Table, timezone: Tz) -> Result<Vec<Webhook>> {
    root.named_tables("webhooks", KEYS, |name, table| Webhook::read(name, table, timezone))
}

impl Webhook {
    fn read(name: &str, table: &Table, timezone: Tz) -> Result<Self> {
        let mut headers = read_headers(table, "headers", SecretForm::Inline)?;
        headers.extend(read_headers(table, "headers_file", SecretForm::File)?);

        let format = table.parsed("format", |text| one_of(text, Format::iter()))?;
        let routing_key = table.secret("routing_key")?;
        let url = if routing_key.is_some() && table.secret("url")?.is_none() {
            table.secret_ref("url", DEFAULT_PAGERDUTY_URL.to_owned(), SecretForm::Inline)
        } else {
            table.required_secret("url")?
        };

        Ok(Self {
            name: name.to_owned(),
            url,
            format,
            signing_secrets: table.secret_list("secret")?,
            routing_key,
            template: table.secret("template")?,
            headers,
            ca_file: table.secret_file("ca_file")?,
            include_expected: table.flag("include_expected")?,
            digest: table.parsed("digest", Schedule::parse)?.map(|schedule| Digest(schedule, timezone)),
            route: read_route(name, table)?,
        })
    }

    /// Reads the secrets, decides the format, and checks that the other keys suit that format.
    pub fn read_secrets(&self) -> Result<Endpoint> {
        let url = self.url.read_url()?;
        let parsed_url = parse_url(url.expose()).map_err(|problem| self.url.error(problem))?;

        let (format, doubt) = match self.configured_format() {
            Some(format) => (format, None),
            None => (Format::guess_from_url(&parsed_url), Format::guess_caveat(&parsed_url)),
        };
        self.check_keys_suit(format)?;

        Ok(Endpoint {
            name: self.name.clone(),
            url,
            format,
            signing_secrets: self.unlock_signing_secrets()?,
            headers: self.unlock_headers()?,
            routing_key: self.routing_key.as_ref().map(SecretRef::read_line).transpose()?,
            template: self.template.as_ref().map(read_template).transpose()?,
            roots: read_roots(self.ca_file.as_ref())?,
            digest: self.digest.clone(),
            route: self.route_for(format),
            lease: DEFAULT_LEASE,
            doubt,
        })
    }

    /// Returns the format that `format` names, or that a `template` or a `routing_key` implies.
    fn configured_format(&self) -> Option<Format> {
        if self.format.is_some() {
            self.format
        } else if self.template.is_some() {
            Some(Format::Template)
        } else if self.routing_key.is_some() {
            Some(Format::Pagerduty)
        } else {
            None
        }
    }

    /// Checks that the keys which the format needs are set, and that none is set which it would ignore.
    fn check_keys_suit(&self, format: Format) -> Result<()> {
        let format_specific_keys =
            [("routing_key", &self.routing_key, Format::Pagerduty), ("template", &self.template, Format::Template)];
        for (key, value, format_of_key) in format_specific_keys {
            match value {
                None if format == format_of_key => {
                    return Err(self.url.error(format!("has format {format}, which needs {key} or {key}_file")));
                }
                Some(value) if format != format_of_key => {
                    return Err(value.error(format!("is used only with format = \"{format_of_key}\"")));
                }
                _ => {}
            }
        }

        if self.digest.is_some() && !format.is_chat() {
            return Err(self.url.error(format!(
                "has format {format}, and `digest` is only for slack, teams, discord and google_chat. \
                 Set `format`, or leave `digest` out"
            )));
        }
        Ok(())
    }

    /// One value or file may hold several secrets separated by whitespace, as it does during a rotation.
    fn unlock_signing_secrets(&self) -> Result<Vec<Secret>> {
        let mut secrets = Vec::new();
        for source in &self.signing_secrets {
            let contents = source.read()?;
            for secret in contents.expose().split_whitespace() {
                if signing_key(secret).is_none() {
                    return Err(source.error(
                        "must be whsec_ and 24 to 64 bytes in base64; \
                         make one with: echo whsec_$(openssl rand -base64 32)",
                    ));
                }
                secrets.push(Secret::new(secret));
            }
        }
        Ok(secrets)
    }

    fn unlock_headers(&self) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (name, source) in &self.headers {
            let secret = source.read_line()?;
            let Ok(mut value) = HeaderValue::from_str(secret.expose()) else {
                return Err(source.error("is not a valid header value"));
            };
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        Ok(headers)
    }

    /// Completes the route with the fields that depend on the format.
    fn route_for(&self, format: Format) -> Route {
        Route {
            include_expected: self.include_expected.unwrap_or(format == Format::Json),
            tracks_conditions: format.tracks_conditions(),
            is_pager: format == Format::Pagerduty,
            ..self.route.clone()
        }
    }
}

/// Reads the `headers` or the `headers_file` table of a webhook.
fn read_headers(webhook: &Table, table_key: &str, form: SecretForm) -> Result<Vec<(HeaderName, SecretRef)>> {
    let Some(table) = webhook.free_form_table(table_key)? else {
        return Ok(Vec::new());
    };
    let mut headers = Vec::new();
    for key in table.keys() {
        // The name of an environment variable cannot have hyphens, so its underscores stand for them.
        let name = if table.is_from_environment(key) { key.replace('_', "-") } else { key.to_owned() };
        let name = HeaderName::try_from(name).map_err(|_| table.error(key, "is not a valid header name"))?;
        if let Some(value) = table.text(key)? {
            headers.push((name, table.secret_ref(key, value, form)));
        }
    }
    Ok(headers)
}

fn read_route(name: &str, table: &Table) -> Result<Route> {
    Ok(Route {
        webhook: name.to_owned(),
        events: table.event_types("events")?,
        projects: table.project_filter("projects")?,
        min_severity: table.parsed("min_severity", |text| one_of(text, Severity::iter()))?,
        ..Route::default()
    })
}

/// Reads a template and checks its syntax.
fn read_template(source: &SecretRef) -> Result<String> {
    let text = source.read()?.expose().to_owned();
    if let Err(error) = minijinja::Environment::new().template_from_str(&text) {
        let line = error.line().unwrap_or(1);
        let detail = error.detail().unwrap_or_default();
        return Err(source.error(format!("is not a valid template: its line {line}: {detail}")));
    }
    Ok(text)
}

/// A webhook with its secrets read.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub name: String,
    pub url: Secret,
    pub format: Format,
    pub signing_secrets: Vec<Secret>,
    pub routing_key: Option<Secret>,
    pub template: Option<String>,
    /// The values are marked as sensitive, so they are never printed.
    pub headers: HeaderMap,
    pub roots: Roots,
    pub digest: Option<Digest>,
    pub route: Route,
    /// How long Alertmanager keeps a condition open if it is not sent again.
    pub lease: TimeDelta,
    /// Why the format may be the wrong one, if it was guessed from an ambiguous URL.
    pub doubt: Option<&'static str>,
}

impl Endpoint {
    pub fn signing_keys(&self) -> impl Iterator<Item = Vec<u8>> {
        self.signing_secrets.iter().filter_map(|secret| signing_key(secret.expose()))
    }

    /// Returns a hash of every setting that could make a receiver accept an alert that it refused. At 24 bits, it is
    /// too short to reveal a secret.
    ///
    /// The hash is stored, and alerts that were set aside are retried when it changes. It covers the `Debug` output of
    /// `Format` and of `Route` with the types inside it, so the names of those types, their variants and their fields
    /// must not change. Neither may the order or the types of the values below. Of the `Digest`, it covers only
    /// whether there is one.
    pub fn fingerprint(&self) -> String {
        let mut secrets = vec![self.url.expose()];
        secrets.extend(self.signing_secrets.iter().map(Secret::expose));
        secrets.extend(self.routing_key.as_ref().map(Secret::expose));
        let headers: Vec<_> = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        let routing = format!("{:?}", (self.format, &self.route, self.digest.is_some()));

        let hash = model::digest(&(secrets, headers, &self.template, &self.roots.0, routing));
        format!("{:06x}", hash & 0xff_ffff)
    }

    /// Whether the URL triggers a Slack workflow, which takes flat variables instead of blocks.
    pub fn is_slack_workflow(&self) -> bool {
        if self.format != Format::Slack {
            return false;
        }
        let Ok(url) = parse_url(self.url.expose()) else {
            return false;
        };
        url.path().starts_with("/triggers/") || url.path().starts_with("/workflows/")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn well_known_hosts_are_recognised() {
        for (url, format) in [
            ("https://hooks.slack.com/services/T/B/x", Format::Slack),
            ("https://hooks.slack.com.example.com/x", Format::Json),
            ("https://discord.com/api/webhooks/1/x", Format::Discord),
            ("https://notdiscord.com/api/webhooks/1/x", Format::Json),
            ("https://chat.googleapis.com/v1/spaces/x/messages", Format::GoogleChat),
            ("https://events.eu.pagerduty.com/v2/enqueue", Format::Pagerduty),
            ("https://prod-1.westus.logic.azure.com/workflows/x", Format::Teams),
            ("https://a.b.environment.api.powerplatform.com/x", Format::Teams),
            ("https://a.b.environment.api.gov.powerplatform.microsoft.us/x", Format::Teams),
            ("https://a.b.environment.api.high.powerplatform.microsoft.us/x", Format::Teams),
            ("https://a.b.environment.api.appsplatform.us/x", Format::Teams),
            ("https://prod-1.usgovtexas.logic.azure.us/workflows/x", Format::Json),
            ("https://ops.example.com/alertmanager/api/v2/alerts/", Format::Alertmanager),
            ("http://alerts.internal:9093/api/v2/alerts", Format::Alertmanager),
        ] {
            assert_eq!(Format::guess_from_url(&url.parse().unwrap()), format, "{url}");
        }
    }
}
