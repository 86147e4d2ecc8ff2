//! `backup`: copies the database.

use std::path::PathBuf;

use anyhow::bail;

use super::{CommandResult, ExitStatus, open_store, print};
use crate::config::{Config, ConfigError};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the copy; it must not exist yet
    file: PathBuf,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    if args.file.exists() {
        bail!(ConfigError(format!("{} already exists; choose another name", args.file.display())));
    }
    let store = open_store(config).await?;
    store.backup(&args.file).await?;
    print::line(format!("Copied {} to {}", config.database.display(), args.file.display()))?;
    Ok(ExitStatus::Success)
}
