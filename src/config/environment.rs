//! Reads the environment variables, and maps them to the config keys that they set.

use std::collections::BTreeMap;

use super::encoding;

/// Any key can be set with this prefix and its path, in which `__` stands for a dot.
const PREFIX: &str = "ATLAS_AUDIT__";

const SERVICE_VARIABLE: &str = "MONGODB_ATLAS_SERVICE";
const GOVERNMENT_BASE_URL: &str = "https://cloud.mongodbgov.com";
const BASE_URL_KEY: &str = "organizations.default.base_url";

/// A config key that a variable with a name of its own can set.
struct Alias {
    key: &'static str,
    /// The first of these variables that is set is used.
    variables: &'static [&'static str],
}

const WEBHOOK_ALIASES: &[Alias] = &[
    Alias { key: "webhooks.default.url", variables: &["ATLAS_AUDIT_WEBHOOK_URL"] },
    Alias { key: "webhooks.default.secret", variables: &["ATLAS_AUDIT_WEBHOOK_SECRET"] },
];

const SERVICE_ACCOUNT_ALIASES: &[Alias] = &[
    Alias { key: "organizations.default.client_id", variables: &["MONGODB_ATLAS_CLIENT_ID"] },
    Alias { key: "organizations.default.client_secret", variables: &["MONGODB_ATLAS_CLIENT_SECRET"] },
];

/// The second name of each is the one that Terraform's provider uses.
const API_KEY_ALIASES: &[Alias] = &[
    Alias {
        key: "organizations.default.public_key",
        variables: &["MONGODB_ATLAS_PUBLIC_API_KEY", "MONGODB_ATLAS_PUBLIC_KEY"],
    },
    Alias {
        key: "organizations.default.private_key",
        variables: &["MONGODB_ATLAS_PRIVATE_API_KEY", "MONGODB_ATLAS_PRIVATE_KEY"],
    },
];

/// The second name for the address is the one that the Atlas CLI uses.
const ORGANIZATION_ALIASES: &[Alias] = &[
    Alias { key: "organizations.default.projects", variables: &["MONGODB_ATLAS_PROJECT_ID"] },
    Alias { key: BASE_URL_KEY, variables: &["MONGODB_ATLAS_BASE_URL", "MONGODB_ATLAS_OPS_MANAGER_URL"] },
];

/// A value that an environment variable gives to a config key.
pub struct Override<'a> {
    /// The dotted path of the key, in lower case.
    pub key: String,
    pub variable: &'a str,
    pub value: &'a str,
}

/// The environment variables that are valid UTF-8 and not empty.
#[derive(Clone, Default)]
pub struct Environment(BTreeMap<String, String>);

impl Environment {
    pub fn of_process() -> Self {
        let mut variables = BTreeMap::new();
        for (name, value) in std::env::vars_os() {
            let Some(name) = name.to_str() else { continue };
            let Some(value) = value.to_str() else { continue };
            let value = encoding::unquote(value);
            if !value.is_empty() {
                variables.insert(name.to_owned(), value.to_owned());
            }
        }
        Self(variables)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Returns the values to lay over a config file that has the given keys. Where two of them set the same key, the
    /// later one takes precedence.
    ///
    /// The `MONGODB_ATLAS_*` variables are shared with other tools, so they count only if neither the file nor one of
    /// our own variables names an organization.
    pub(super) fn overrides<'k>(&self, mut file_keys: impl Iterator<Item = &'k str>) -> Vec<Override<'_>> {
        let prefixed = self.prefixed_overrides();
        let file_has_organization = file_keys.any(|key| key.starts_with("organizations."));
        let variables_name_organization = prefixed.iter().any(|setting| is_in_named_organization(&setting.key));
        let credential = self.atlas_credential();
        let uses_atlas_variables = !credential.is_empty() && !file_has_organization && !variables_name_organization;

        let mut overrides = Vec::new();
        if uses_atlas_variables {
            overrides.extend(self.government_base_url());
            overrides.extend(credential);
            overrides.extend(self.resolve_aliases(ORGANIZATION_ALIASES));
        }
        overrides.extend(self.resolve_aliases(WEBHOOK_ALIASES));
        overrides.extend(prefixed);
        overrides
    }

    /// Returns what the `ATLAS_AUDIT__*` variables set.
    fn prefixed_overrides(&self) -> Vec<Override<'_>> {
        let mut overrides = Vec::new();
        for (variable, value) in &self.0 {
            if let Some(path) = variable.strip_prefix(PREFIX) {
                let key = path.to_lowercase().replace("__", ".");
                overrides.push(Override { key, variable, value });
            }
        }
        overrides
    }

    /// Returns the credential in the `MONGODB_ATLAS_*` variables: the service account, unless the API key is more
    /// complete.
    fn atlas_credential(&self) -> Vec<Override<'_>> {
        let service_account = self.resolve_aliases(SERVICE_ACCOUNT_ALIASES);
        let api_key = self.resolve_aliases(API_KEY_ALIASES);
        if api_key.len() > service_account.len() { api_key } else { service_account }
    }

    /// Returns the address of Atlas for Government, if the Atlas CLI's variable selects that service.
    fn government_base_url(&self) -> Option<Override<'_>> {
        let service = self.get(SERVICE_VARIABLE)?;
        if !service.eq_ignore_ascii_case("cloudgov") {
            return None;
        }
        Some(Override { key: BASE_URL_KEY.to_owned(), variable: SERVICE_VARIABLE, value: GOVERNMENT_BASE_URL })
    }

    fn resolve_aliases(&self, aliases: &[Alias]) -> Vec<Override<'_>> {
        aliases.iter().filter_map(|alias| self.resolve_alias(alias)).collect()
    }

    fn resolve_alias(&self, alias: &Alias) -> Option<Override<'_>> {
        for variable in alias.variables {
            if let Some(value) = self.get(variable) {
                return Some(Override { key: alias.key.to_owned(), variable, value });
            }
        }
        None
    }
}

/// Whether a key belongs to an organization other than the one that the `MONGODB_ATLAS_*` variables set.
fn is_in_named_organization(key: &str) -> bool {
    key.starts_with("organizations.") && !key.starts_with("organizations.default.")
}

/// Returns the name of the variable that sets the key with this dotted path.
pub fn variable_for(path: &str) -> String {
    format!("{PREFIX}{}", path.to_uppercase().replace('.', "__").replace('-', "_"))
}
