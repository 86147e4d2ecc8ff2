//! Reads the keys of a table that hold secrets. `KEY` holds a secret itself, and `KEY_file` names a file that does.

use super::environment::variable_for;
use super::error::Result;
use super::secret::SecretRef;
use super::table::Table;
use crate::model::text::one_line;

/// What the value of a secret's key is.
#[derive(Clone, Copy)]
pub enum SecretForm {
    /// The secret itself.
    Inline,
    /// The path of a file that holds the secret.
    File,
}

impl Table<'_> {
    /// Locates the secret that `KEY` or `KEY_file` sets.
    pub fn secret(&self, key: &str) -> Result<Option<SecretRef>> {
        let (key, form) = self.effective_key(key)?;
        let value = self.text(&key)?;
        Ok(value.map(|value| self.secret_ref(&key, value, form)))
    }

    /// Like `secret`, for a key that may hold a list.
    pub fn secret_list(&self, key: &str) -> Result<Vec<SecretRef>> {
        let (key, form) = self.effective_key(key)?;
        let values = self.list(&key)?.unwrap_or_default();
        Ok(values.into_iter().map(|value| self.secret_ref(&key, value, form)).collect())
    }

    /// Like `secret`, but a secret that is not set gives a reference that fails when it is read.
    pub fn required_secret(&self, key: &str) -> Result<SecretRef> {
        match self.secret(key)? {
            Some(secret) => Ok(secret),
            None => Ok(self.missing_secret(key, "is missing; set it, or the same key with `_file` added")),
        }
    }

    /// Returns a reference that fails with `problem` when it is read.
    pub fn missing_secret(&self, key: &str, problem: &str) -> SecretRef {
        SecretRef::missing(self.label(key), problem.to_owned())
    }

    /// Locates a file that is read together with the secrets, and that has no inline form.
    pub fn secret_file(&self, key: &str) -> Result<Option<SecretRef>> {
        let path = self.text(key)?;
        Ok(path.map(|path| self.secret_ref(key, path, SecretForm::File)))
    }

    /// Turns the value of `key` into a reference to a secret.
    pub fn secret_ref(&self, key: &str, value: String, form: SecretForm) -> SecretRef {
        match form {
            SecretForm::File => SecretRef::file(self.label(key), self.resolve_path(&value)),
            SecretForm::Inline if is_placeholder(&value) => self.unexpanded_secret(key, &value),
            SecretForm::Inline => SecretRef::inline(self.label(key), value),
        }
    }

    /// Returns a reference that fails when it is read, with a message that names the two alternatives to a placeholder.
    fn unexpanded_secret(&self, key: &str, placeholder: &str) -> SecretRef {
        let variable = variable_for(&self.path(key));
        let is_header = self.prefix().ends_with(".headers.");
        let file_key = if is_header { format!("headers_file.{key}") } else { format!("{key}_file") };
        let problem = format!(
            "is the placeholder \"{}\", and nothing expands it. Set the variable {variable}, or use {file_key}",
            one_line(placeholder)
        );
        self.missing_secret(key, &problem)
    }

    /// Chooses between `KEY` and `KEY_file`. If both are set, one from the environment overrides one from the config
    /// file, and two from the same place are an error.
    fn effective_key(&self, key: &str) -> Result<(String, SecretForm)> {
        let file_key = format!("{key}_file");
        if !self.contains(&file_key) {
            return Ok((key.to_owned(), SecretForm::Inline));
        }

        let inline_is_from_environment = self.is_from_environment(key);
        if self.contains(key) && inline_is_from_environment == self.is_from_environment(&file_key) {
            return Err(self.error(key, format!("and {file_key} are both set; keep one")));
        }
        if inline_is_from_environment {
            return Ok((key.to_owned(), SecretForm::Inline));
        }
        Ok((file_key, SecretForm::File))
    }
}

/// Whether a value is `${NAME}`, `$NAME`, `$(NAME)`, `{{ name }}` or `%NAME%`, which a shell or a deployment tool was
/// meant to expand and did not. It may follow a word such as "Bearer".
fn is_placeholder(value: &str) -> bool {
    let value = strip_auth_scheme(value);
    is_bare_variable(value) || is_template_expression(value) || is_delimited_variable(value)
}

/// Removes a short leading word such as "Bearer".
fn strip_auth_scheme(value: &str) -> &str {
    match value.split_once(' ') {
        Some((scheme, rest)) if scheme.len() <= 10 && scheme.chars().all(char::is_alphabetic) => rest,
        _ => value,
    }
}

/// Matches `$NAME`, in upper case only.
fn is_bare_variable(text: &str) -> bool {
    text.strip_prefix('$').is_some_and(|name| is_variable_name(name) && name == name.to_uppercase())
}

/// Matches `{{ name }}` and `${{ name }}`.
fn is_template_expression(text: &str) -> bool {
    (text.starts_with("{{") || text.starts_with("${{")) && text.ends_with("}}")
}

/// Matches `${NAME}`, `$(NAME)` and `%NAME%`.
fn is_delimited_variable(text: &str) -> bool {
    [("${", "}"), ("$(", ")"), ("%", "%")].into_iter().any(|(open, close)| {
        let name = text.strip_prefix(open).and_then(|rest| rest.strip_suffix(close));
        name.is_some_and(is_variable_name)
    })
}

fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | ':' | '.'))
}
