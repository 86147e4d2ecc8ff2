//! Layers the environment over the file, and remembers where each key came from.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use config::{FileFormat, Map, Source, Value};
use toml::de::{DeTable, DeValue};

use super::encoding;
use super::error::{ConfigError, Result};

const PREFIX: &str = "ATLAS_AUDIT__";
const SERVICE: &str = "MONGODB_ATLAS_SERVICE";
const BASE_URL: &str = "organizations.default.base_url";

/// The non-empty environment variables.
#[derive(Clone, Default)]
pub struct Environment(BTreeMap<String, String>);

impl Environment {
    pub fn of_process() -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, encoding::unquote(value.to_str()?).to_owned()))
                .filter(|(_, v)| !v.is_empty())
        };
        Self(std::env::vars_os().filter_map(text).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// The config key that each variable sets. The Atlas CLI's count only when nothing else names an organization.
    fn settings(&self, file_has_organizations: bool) -> Vec<(String, &str, &str)> {
        let own = self
            .0
            .keys()
            .filter_map(|name| Some((name.strip_prefix(PREFIX)?.to_lowercase().replace("__", "."), name.as_str())));
        let own: Vec<(String, &str)> = own.collect();
        let mut short = vec![
            ("webhooks.default.url", "ATLAS_AUDIT_WEBHOOK_URL"),
            ("webhooks.default.secret", "ATLAS_AUDIT_WEBHOOK_SECRET"),
        ];
        let account = [
            ("organizations.default.client_id", "MONGODB_ATLAS_CLIENT_ID"),
            ("organizations.default.client_secret", "MONGODB_ATLAS_CLIENT_SECRET"),
        ];
        // Terraform's provider has its own names for a key, and the CLI for the address.
        let either = |usual: &'static str, other: &'static str| {
            if self.get(usual).is_none() && self.get(other).is_some() { other } else { usual }
        };
        let key = [
            ("organizations.default.public_key", either("MONGODB_ATLAS_PUBLIC_API_KEY", "MONGODB_ATLAS_PUBLIC_KEY")),
            ("organizations.default.private_key", either("MONGODB_ATLAS_PRIVATE_API_KEY", "MONGODB_ATLAS_PRIVATE_KEY")),
        ];
        let mut government = None;
        let named = |key: &str| key.starts_with("organizations.") && !key.starts_with("organizations.default.");
        let set = |pair: &[(&str, &str); 2]| pair.iter().filter(|(_, name)| self.get(name).is_some()).count();
        let credential = if set(&key) > set(&account) { key } else { account };
        if set(&credential) > 0 && !file_has_organizations && !own.iter().any(|(key, _)| named(key)) {
            short.extend(credential);
            short.push(("organizations.default.projects", "MONGODB_ATLAS_PROJECT_ID"));
            short.push((BASE_URL, either("MONGODB_ATLAS_BASE_URL", "MONGODB_ATLAS_OPS_MANAGER_URL")));
            let is_government = self.get(SERVICE).is_some_and(|service| service.eq_ignore_ascii_case("cloudgov"));
            government = is_government.then(|| (BASE_URL.to_owned(), SERVICE, "https://cloud.mongodbgov.com"));
        }
        let all = short.into_iter().map(|(key, name)| (key.to_owned(), name)).chain(own);
        government.into_iter().chain(all.filter_map(|(key, name)| Some((key, name, self.get(name)?)))).collect()
    }
}

pub struct Tree {
    pub values: Map<String, Value>,
    file: Option<PathBuf>,
    lines: BTreeMap<String, usize>,
    variables: BTreeMap<String, String>,
    credentials_directory: Option<PathBuf>,
}

impl Tree {
    pub fn read(file: Option<&Path>, env: &Environment) -> Result<Self> {
        let name = file.map(|file| file.display().to_string()).unwrap_or_default();
        let text = file.map(encoding::read).transpose().map_err(|error| {
            ConfigError(format!(
                "cannot read the config file {name}: {error}. Check the path, or write one with `atlas-audit init`"
            ))
        })?;
        let text = text.unwrap_or_default();
        let line_at = |offset: usize| text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
        // Parsed here first for the line numbers, and because `config` would quote the line, secret and all.
        let parsed = DeTable::parse(&text).map_err(|error| {
            let line = line_at(error.span().map_or(0, |span| span.start));
            let pasted = text.lines().nth(line - 1).is_some_and(|line| line.contains(['“', '”', '‘', '’', '\u{a0}']));
            let hint = if pasted { "; retype its curly quotes or non-breaking spaces as plain ones" } else { "" };
            ConfigError(format!("{name}, line {line}: not valid TOML: {}{hint}", error.message()))
        })?;
        let mut lines = BTreeMap::new();
        note_lines(parsed.get_ref(), "", &mut |path, offset| lines.extend([(path, line_at(offset))]));

        let unusable = |what: &str| ConfigError(format!("{what} cannot be read as configuration"));
        let mut layers = config::Config::builder().add_source(config::File::from_str(&text, FileFormat::Toml));
        let mut variables = BTreeMap::new();
        for (key, variable, value) in env.settings(lines.keys().any(|path| path.starts_with("organizations."))) {
            let key = spelled_as_in_file(&key, &lines);
            layers = layers.set_override(&key, value).map_err(|_| unusable(variable))?;
            variables.insert(key, variable.to_owned());
        }
        Ok(Self {
            values: layers.build().and_then(|config| config.collect()).map_err(|_| unusable(&name))?,
            file: file.map(Path::to_owned),
            lines,
            variables,
            credentials_directory: env.get("CREDENTIALS_DIRECTORY").map(PathBuf::from),
        })
    }

    /// Where relative paths start.
    pub fn folder(&self) -> &Path {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    /// A systemd credential of that name if there is one, else the file beside the config. systemd names the files
    /// of a loaded directory `DIRECTORY_FILE`.
    pub fn secret_path(&self, given: &str) -> PathBuf {
        let credential = self.credentials_directory.as_ref().map(|folder| folder.join(given.replace('/', "_")));
        credential.filter(|path| path.exists()).unwrap_or_else(|| self.folder().join(given))
    }

    pub fn is_from_environment(&self, path: &str) -> bool {
        self.variables.contains_key(path)
    }

    /// The variable or the file and line that set a key, or else the table around it.
    pub fn place(&self, path: &str) -> String {
        let below =
            || self.variables.iter().find(|(key, _)| key.starts_with(&format!("{path}."))).map(|(_, name)| name);
        match (self.variables.get(path), self.lines.get(path), &self.file) {
            (Some(variable), ..) => variable.clone(),
            (None, Some(line), Some(file)) => format!("{}, line {line}", file.display()),
            _ => below().cloned().unwrap_or_else(|| {
                path.rsplit_once('.').map_or_else(|| "the configuration".to_owned(), |(parent, _)| self.place(parent))
            }),
        }
    }
}

fn note_lines(table: &DeTable, prefix: &str, note: &mut impl FnMut(String, usize)) {
    for (key, value) in table {
        let path = format!("{prefix}{}", key.get_ref());
        match value.get_ref() {
            DeValue::Table(inner) => note_lines(inner, &format!("{path}."), note),
            DeValue::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    if let DeValue::Table(inner) = item.get_ref() {
                        note(format!("{path}.{}", index + 1), item.span().start);
                        note_lines(inner, &format!("{path}.{}.", index + 1), note);
                    }
                }
            }
            _ => {}
        }
        note(path, key.span().start);
    }
}

/// A variable's name has neither letter case nor hyphens, so `ON_CALL` finds the file's `[webhooks.On-Call]`.
fn spelled_as_in_file(key: &str, lines: &BTreeMap<String, usize>) -> String {
    key.split('.').fold(String::new(), |prefix, part| {
        let path = if prefix.is_empty() { part.to_owned() } else { format!("{prefix}.{part}") };
        let fold = |path: &str| path.to_lowercase().replace('-', "_");
        lines.keys().find(|known| fold(known) == fold(&path)).cloned().unwrap_or(path)
    })
}
