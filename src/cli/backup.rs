use std::path::PathBuf;

use super::{CommandResult, Done, open, print};
use crate::config::{Config, ConfigError};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the copy; it must not exist yet
    file: PathBuf,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    if args.file.exists() {
        return Err(ConfigError(format!("{} already exists; choose another name", args.file.display())).into());
    }
    open(config).await?.backup(&args.file).await?;
    print::line(format!("Copied {} to {}", config.database.display(), args.file.display()))?;
    Ok(Done::Well)
}
