use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::Context;

use super::{CommandResult, Done, print};
use crate::config::{self, ConfigError};

const EXAMPLE: &str = include_str!("../../config/atlas-audit.toml");
const PLACEHOLDER: &str = "# secret = \"whsec_…\"";

pub fn run(path: Option<PathBuf>) -> CommandResult {
    let path = path.unwrap_or(config::LOCAL_FILE.into());
    let secret =
        config::new_signing_secret().map_err(|error| anyhow::anyhow!("cannot make a signing secret: {error}"))?;
    let text = EXAMPLE.replacen(PLACEHOLDER, &format!("secret = \"{}\"", secret.expose()), 1);
    let create = || {
        path.parent().map(std::fs::create_dir_all).transpose()?;
        OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?.write_all(text.as_bytes())
    };
    match create() {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            return Err(ConfigError(format!(
                "{} already exists and was left as it is; edit it, or pass another --config",
                path.display()
            ))
            .into());
        }
        other => other.with_context(|| format!("cannot write {}", path.display()))?,
    }
    print::line(format!("Wrote {} with a new signing secret.", path.display()))?;
    print::line("Next: put in your Atlas credential and webhook URL, then run `atlas-audit check`.")?;
    Ok(Done::Well)
}
