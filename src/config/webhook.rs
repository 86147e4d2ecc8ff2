//! `[webhooks.NAME]`: where alerts go, in which format, and which of them.

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use strum::IntoEnumIterator;

use super::error::Result;
use super::schedule::Schedule;
use super::secret::{Secret, SecretRef, parse_url, signing_key};
use super::table::{Table, one_of};
use crate::model::{EventType, Severity, Time};
use crate::net::Roots;
use crate::routing::Route;

pub const KEYS: &[&str] = &[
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

/// Power Automate's, in the commercial, government and Chinese clouds, and those of the retired connectors.
const TEAMS_HOSTS: &[&str] = &[
    "api.powerplatform.com",
    "api.gov.powerplatform.microsoft.us",
    "api.high.powerplatform.microsoft.us",
    "api.appsplatform.us",
    "api.powerplatform.partner.microsoftonline.cn",
    "webhook.office.com",
    "webhook.office365.us",
];

fn is_under(url: &url::Url, domains: &[&str]) -> bool {
    let host = url.host_str().unwrap_or_default();
    domains.iter().any(|domain| host == *domain || host.ends_with(&format!(".{domain}")))
}

/// A Slack workflow takes flat variables, and no blocks.
fn starts_a_workflow(url: &url::Url) -> bool {
    ["/triggers/", "/workflows/"].iter().any(|start| url.path().starts_with(start))
}

impl Format {
    pub fn is_chat(self) -> bool {
        matches!(self, Self::Slack | Self::Teams | Self::Discord | Self::GoogleChat)
    }

    /// Why the choice of `of_url` may be wrong.
    fn doubt(url: &url::Url) -> Option<&'static str> {
        match () {
            () if is_under(url, &["logic.azure.com"]) => {
                Some("this host serves plain Logic Apps as well as older Teams workflows")
            }
            () if is_under(url, &["logic.azure.us", "logic.azure.cn"]) => {
                Some("this host serves older Teams workflows as well as plain Logic Apps")
            }
            () => None,
        }
    }

    fn of_url(url: &url::Url) -> Self {
        let under = |domains: &[&str]| is_under(url, domains);
        match () {
            () if under(&["hooks.slack.com", "hooks.slack-gov.com"]) => Self::Slack,
            () if under(&["discord.com", "discordapp.com"]) => Self::Discord,
            () if under(&["chat.googleapis.com"]) => Self::GoogleChat,
            () if under(&["events.pagerduty.com", "events.eu.pagerduty.com"]) => Self::Pagerduty,
            () if under(TEAMS_HOSTS) || under(&["logic.azure.com"]) => Self::Teams,
            () if url.path().trim_end_matches('/').ends_with("/api/v2/alerts") => Self::Alertmanager,
            () => Self::Json,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Webhook {
    pub name: String,
    url: SecretRef,
    format: Option<Format>,
    secrets: Vec<SecretRef>,
    routing_key: Option<SecretRef>,
    template: Option<SecretRef>,
    headers: Vec<(HeaderName, SecretRef)>,
    ca_file: Option<SecretRef>,
    include_expected: Option<bool>,
    pub digest: Option<Digest>,
    route: Route,
}

/// The schedule for which a chat's less urgent alerts wait.
#[derive(Clone, Debug, PartialEq)]
pub struct Digest(Schedule, chrono_tz::Tz);

impl Digest {
    /// When an alert that was queued at a time goes out. It depends on nothing else, so a restart changes nothing.
    pub fn due(&self, queued: Time) -> Time {
        self.0.next_after(queued, self.1).unwrap_or(queued)
    }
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
    /// Marked sensitive, so they never print.
    pub headers: HeaderMap,
    pub roots: Roots,
    pub digest: Option<Digest>,
    pub route: Route,
    /// How long Alertmanager keeps a condition open without hearing of it again.
    pub lease: chrono::TimeDelta,
    /// Why the format, which was taken from the URL, may be the wrong one.
    pub doubt: Option<&'static str>,
}

impl Webhook {
    pub(super) fn read(name: &str, table: &Table, timezone: chrono_tz::Tz) -> Result<Self> {
        let mut headers = Vec::new();
        for (key, is_file) in [("headers", false), ("headers_file", true)] {
            let Some(inner) = table.open_table(key)? else { continue };
            for key in inner.keys() {
                let spelled = if inner.is_from_environment(key) { key.replace('_', "-") } else { key.to_owned() };
                let header =
                    HeaderName::try_from(spelled).map_err(|_| inner.error(key, "is not a valid header name"))?;
                headers.extend(inner.text(key)?.map(|text| (header, inner.secret_at(key, text, is_file))));
            }
        }
        let (format, routing_key) =
            (table.parsed("format", |text| one_of(text, Format::iter()))?, table.secret("routing_key")?);
        let url = match table.secret("url")? {
            None if routing_key.is_some() => {
                table.secret_at("url", "https://events.pagerduty.com/v2/enqueue".into(), false)
            }
            _ => table.required_secret("url")?,
        };
        Ok(Self {
            name: name.to_owned(),
            url,
            format,
            secrets: table.secrets("secret")?,
            routing_key,
            template: table.secret("template")?,
            headers,
            ca_file: table.file("ca_file")?,
            include_expected: table.flag("include_expected")?,
            digest: table.parsed("digest", Schedule::parse)?.map(|schedule| Digest(schedule, timezone)),
            route: Route {
                webhook: name.to_owned(),
                events: table.selection("events", EventType::matching)?.map(|types| types.concat()),
                projects: table.selector("projects")?.filter(|selector| !selector.matches_everything()),
                min_severity: table.parsed("min_severity", |text| one_of(text, Severity::iter()))?,
                ..Route::default()
            },
        })
    }

    pub fn unlock(&self) -> Result<Endpoint> {
        let url = self.url.url()?;
        let implied =
            self.template.as_ref().map(|_| Format::Template).or(self.routing_key.as_ref().map(|_| Format::Pagerduty));
        let format =
            self.format.or(implied).unwrap_or(parse_url(url.expose()).map_or(Format::Json, |url| Format::of_url(&url)));
        for (owner, key, given) in
            [(Format::Pagerduty, "routing_key", &self.routing_key), (Format::Template, "template", &self.template)]
        {
            match given {
                None if format == owner => {
                    return Err(self.url.error(format!("has format {owner}, which needs {key} or {key}_file")));
                }
                Some(given) if format != owner => {
                    return Err(given.error(format!("is used only with format = \"{owner}\"")));
                }
                _ => {}
            }
        }

        if self.digest.is_some() && !format.is_chat() {
            return Err(self.url.error(format!(
                "has format {format}, and `digest` is only for slack, teams, discord and google_chat. Set `format`, or leave `digest` out"
            )));
        }
        let mut signing_secrets = Vec::new();
        for source in &self.secrets {
            for secret in source.read()?.expose().split_whitespace() {
                signing_key(secret).ok_or_else(|| {
                    source.error("must be whsec_ and 24 to 64 bytes in base64; make one with: echo whsec_$(openssl rand -base64 32)")
                })?;
                signing_secrets.push(Secret::new(secret));
            }
        }
        let mut headers = HeaderMap::new();
        for (name, source) in &self.headers {
            let mut value = HeaderValue::from_str(source.line()?.expose())
                .map_err(|_| source.error("is not a valid header value"))?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        let route = Route {
            include_expected: self.include_expected.unwrap_or(format == Format::Json),
            tracks_conditions: matches!(format, Format::Pagerduty | Format::Alertmanager),
            is_pager: format == Format::Pagerduty,
            ..self.route.clone()
        };
        Ok(Endpoint {
            doubt: parse_url(url.expose())
                .ok()
                .filter(|_| self.format.or(implied).is_none())
                .and_then(|url| Format::doubt(&url)),
            name: self.name.clone(),
            url,
            format,
            signing_secrets,
            routing_key: self.routing_key.as_ref().map(SecretRef::line).transpose()?,
            template: self.template.as_ref().map(read_template).transpose()?,
            headers,
            roots: SecretRef::roots(self.ca_file.as_ref())?,
            digest: self.digest.clone(),
            route,
            lease: chrono::TimeDelta::minutes(20),
        })
    }
}

fn read_template(source: &SecretRef) -> Result<String> {
    let text = source.read()?.expose().to_owned();
    if let Err(error) = minijinja::Environment::new().template_from_str(&text) {
        let (line, detail) = (error.line().unwrap_or(1), error.detail().unwrap_or_default());
        return Err(source.error(format!("is not a valid template: its line {line}: {detail}")));
    }
    Ok(text)
}

impl Endpoint {
    pub fn signing_keys(&self) -> impl Iterator<Item = Vec<u8>> {
        self.signing_secrets.iter().filter_map(|secret| signing_key(secret.expose()))
    }

    /// Changes with any setting that could change a receiver's mind. It is too short to give a secret away.
    pub fn fingerprint(&self) -> String {
        let secrets = [&self.url].into_iter().chain(&self.signing_secrets).chain(&self.routing_key).map(Secret::expose);
        let headers: Vec<_> = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        let all = (
            Vec::from_iter(secrets),
            headers,
            &self.template,
            &self.roots.0,
            format!("{:?}", (self.format, &self.route, &self.digest.is_some())),
        );
        format!("{:06x}", crate::model::digest(&all) & 0xff_ffff)
    }

    pub fn starts_a_workflow(&self) -> bool {
        self.format == Format::Slack && parse_url(self.url.expose()).is_ok_and(|url| starts_a_workflow(&url))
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
            assert_eq!(Format::of_url(&url.parse().unwrap()), format, "{url}");
        }
    }
}
