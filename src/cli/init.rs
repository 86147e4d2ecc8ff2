//! `init`: writes the example config, with a new signing secret.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::{CommandResult, ExitStatus, new_signing_secret, print};
use crate::config::{self, ConfigError, Environment};

const EXAMPLE: &str = include_str!("../../config/atlas-audit.toml");

/// The line of the example that is replaced by the new secret.
const SECRET_PLACEHOLDER: &str = "# secret = \"whsec_…\"";

pub fn run(config_flag: Option<PathBuf>, environment: &Environment) -> CommandResult {
    let default_path = environment.get("ATLAS_AUDIT_CONFIG").unwrap_or(config::LOCAL_FILE);
    let path = config_flag.unwrap_or_else(|| PathBuf::from(default_path));

    let secret = new_signing_secret()?;
    let text = EXAMPLE.replacen(SECRET_PLACEHOLDER, &format!("secret = \"{}\"", secret.expose()), 1);

    let written = create_private_file(&path, &text);
    if written.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists) {
        bail!(ConfigError(format!(
            "{} already exists and was left as it is; edit it, or pass another --config",
            path.display()
        )));
    }
    written.with_context(|| format!("cannot write {}", path.display()))?;

    print::line(format!("Wrote {} with a new signing secret.", path.display()))?;
    print::line("Next: put in your Atlas credential and webhook URL, then run `atlas-audit check`.")?;
    Ok(ExitStatus::Success)
}

/// Creates a file that only its owner can read, and the folders above it. It fails if the file exists.
fn create_private_file(path: &Path, text: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes())
}
