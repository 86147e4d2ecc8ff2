//! Reports to an outside monitor that a complete poll has happened.

use std::time::Duration;

use url::Url;

use crate::config::Secret;
use crate::net::{self, Roots};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 100;
/// Healthchecks answers 200 even when it ignores a ping. The body then gives one of these reasons, as in
/// "OK (not found)".
const REASONS_FOR_IGNORING: [&str; 2] = ["not found", "rate limited"];

/// Pings the monitor at `url`. A failure is only logged.
pub async fn heartbeat(url: &Secret) {
    if let Err(problem) = ping(url).await {
        tracing::warn!("the heartbeat failed: {problem}. Check heartbeat_url");
    }
}

async fn ping(url: &Secret) -> Result<(), String> {
    let url = Url::parse(url.expose()).map_err(|error| error.to_string())?;
    let client = net::client(&url, TIMEOUT, &Roots::default())?;
    let mut response = client.get(url).send().await.map_err(net::describe)?;
    let reply = net::read_up_to(&mut response, MAX_REPLY_BYTES).await.unwrap_or_default();

    let status = response.status();
    for reason in REASONS_FOR_IGNORING {
        if reply.starts_with(format!("OK ({reason}").as_bytes()) {
            return Err(format!("answered {status} ({reason})"));
        }
    }
    if !status.is_success() {
        return Err(format!("answered {status}"));
    }
    Ok(())
}
