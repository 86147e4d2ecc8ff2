//! Tells systemd how the daemon is doing. Outside systemd all of it does nothing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use sd_notify::NotifyState;

use crate::model::text;

pub struct Systemd {
    watchdog: Option<Duration>,
}

impl Systemd {
    pub fn new() -> Self {
        Self { watchdog: sd_notify::watchdog_enabled() }
    }

    /// How often the idle loop should come round.
    pub fn pace(&self) -> Duration {
        self.watchdog
            .map_or(Duration::MAX, |timeout| timeout / 3)
            .clamp(Duration::from_millis(50), Duration::from_secs(2))
    }

    pub fn ready(&self) {
        tell(&[NotifyState::Ready]);
    }

    pub fn reloading(&self) {
        tell(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now())));
    }

    pub fn stopping(&self) {
        tell(&[NotifyState::Stopping]);
    }

    pub fn status(&self, line: &str) {
        tell(&[NotifyState::Status(&text::one_line(line))]);
    }

    pub fn alive(&self) {
        if self.watchdog.is_some() {
            tell(&[NotifyState::Watchdog]);
        }
    }

    /// Runs `work`, feeding the watchdog only while its own `steps` rise. A poll that hangs gets the daemon
    /// restarted, whatever the fast lane does.
    pub async fn supervise<T>(&self, steps: &AtomicU64, work: impl Future<Output = T>) -> T {
        let feed = async {
            loop {
                let before = steps.load(Relaxed);
                tokio::time::sleep(self.pace()).await;
                if steps.load(Relaxed) != before {
                    self.alive();
                }
            }
        };
        self.alive();
        tokio::select! {
            result = work => result,
            never = feed => never,
        }
    }
}

/// The crate's own sending takes every socket for a path.
fn tell(states: &[NotifyState]) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&socket),
    };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    if let Err(error) = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &to)) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}
