//! `[webhooks.NAME]`: where alerts go, in which format, and which of them.

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use strum::IntoEnumIterator;

use super::Result;
use super::organization::Selector;
use super::secret::{Secret, SecretRef, parse_url, signing_key};
use super::table::{Table, one_of};
use crate::model::{Event, EventType, Severity};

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

impl Format {
    fn of_url(url: &url::Url) -> Self {
        let host = url.host_str().unwrap_or_default();
        let under = |domains: &[&str]| domains.iter().any(|d| host == *d || host.ends_with(&format!(".{d}")));
        match () {
            () if under(&["hooks.slack.com", "hooks.slack-gov.com"]) => Self::Slack,
            () if under(&["discord.com", "discordapp.com"]) => Self::Discord,
            () if under(&["chat.googleapis.com"]) => Self::GoogleChat,
            () if under(&["events.pagerduty.com", "events.eu.pagerduty.com"]) => Self::Pagerduty,
            () if under(&["logic.azure.com", "api.powerplatform.com", "webhook.office.com"]) => Self::Teams,
            () if url.path().ends_with("/api/v2/alerts") => Self::Alertmanager,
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
    route: Route,
}

#[derive(Clone, Debug, PartialEq)]
struct Route {
    events: Option<Vec<EventType>>,
    projects: Option<Selector>,
    min_severity: Option<Severity>,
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
    route: Route,
}

impl Webhook {
    pub(super) fn read(name: &str, table: &Table) -> Result<Self> {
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
            route: Route {
                events: table.selection("events", EventType::matching)?.map(|types| types.concat()),
                projects: Selector::read(table, "projects")?.filter(|selector| !selector.matches_everything()),
                min_severity: table.parsed("min_severity", |text| one_of(text, Severity::iter()))?,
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
        Ok(Endpoint {
            name: self.name.clone(),
            url,
            format,
            signing_secrets,
            routing_key: self.routing_key.as_ref().map(SecretRef::line).transpose()?,
            template: self.template.as_ref().map(read_template).transpose()?,
            headers,
            route: self.route.clone(),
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

    /// Whether the receiver keeps a condition open until it is told that it ended.
    fn tracks_conditions(&self) -> bool {
        matches!(self.format, Format::Pagerduty | Format::Alertmanager)
    }

    pub fn wants(&self, event: &Event) -> bool {
        let Route { events, projects, min_severity } = &self.route;
        // Such a receiver gets the end of a condition exactly if it got the start.
        let (kind, severity) = match event.kind.closes().filter(|_| self.tracks_conditions()) {
            Some(start) => (start, Severity::Warning),
            None => (event.kind, event.severity),
        };
        let pager_default = self.format == Format::Pagerduty && events.is_none() && min_severity.is_none();
        // What is about the audit itself and names no project concerns every project.
        let general = event.projects().next().is_none()
            && (event.data.principal.is_none() || event.kind == EventType::CredentialExpiring);
        event.data.webhook.as_ref() != Some(&self.name)
            && (!pager_default || severity == Severity::Critical || kind == EventType::AuditFailing)
            && events.as_ref().is_none_or(|types| types.contains(&kind))
            && min_severity.is_none_or(|least| severity >= least)
            && projects
                .as_ref()
                .is_none_or(|selector| general || event.projects().any(|project| selector.matches(project)))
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
            ("http://alerts.internal:9093/api/v2/alerts", Format::Alertmanager),
        ] {
            assert_eq!(Format::of_url(&url.parse().unwrap()), format, "{url}");
        }
    }
}
