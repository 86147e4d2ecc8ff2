//! Reports the daemon's state to systemd, and pings its watchdog. Outside systemd nothing is sent.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use sd_notify::NotifyState;

use crate::model::text;

const MIN_TICK_INTERVAL: Duration = Duration::from_millis(50);
const MAX_TICK_INTERVAL: Duration = Duration::from_secs(2);

pub struct Systemd {
    watchdog_timeout: Option<Duration>,
}

impl Systemd {
    pub fn new() -> Self {
        Self { watchdog_timeout: sd_notify::watchdog_enabled() }
    }

    /// Returns how often the daemon should wake up to ping the watchdog and do its other routine work.
    pub fn tick_interval(&self) -> Duration {
        match self.watchdog_timeout {
            Some(timeout) => (timeout / 3).clamp(MIN_TICK_INTERVAL, MAX_TICK_INTERVAL),
            None => MAX_TICK_INTERVAL,
        }
    }

    pub fn notify_ready(&self) {
        notify(&[NotifyState::Ready]);
    }

    pub fn notify_reloading(&self) {
        let mut states = vec![NotifyState::Reloading];
        if let Ok(timestamp) = NotifyState::monotonic_usec_now() {
            states.push(timestamp);
        }
        notify(&states);
    }

    pub fn notify_stopping(&self) {
        notify(&[NotifyState::Stopping]);
    }

    /// Sets the line that `systemctl status` shows.
    pub fn set_status(&self, line: &str) {
        notify(&[NotifyState::Status(&text::one_line(line))]);
    }

    pub fn ping_watchdog(&self) {
        if self.watchdog_timeout.is_some() {
            notify(&[NotifyState::Watchdog]);
        }
    }

    /// Runs `work`, and pings the watchdog only while the work keeps raising its `progress` counter. A poll that hangs
    /// therefore gets the daemon restarted, whatever the fast lane does.
    pub async fn supervise<T>(&self, progress: &AtomicU64, work: impl Future<Output = T>) -> T {
        let ping_while_progressing = async {
            loop {
                let earlier_progress = progress.load(Relaxed);
                tokio::time::sleep(self.tick_interval()).await;
                if progress.load(Relaxed) != earlier_progress {
                    self.ping_watchdog();
                }
            }
        };

        self.ping_watchdog();
        tokio::select! {
            result = work => result,
            never = ping_while_progressing => never,
        }
    }
}

fn notify(states: &[NotifyState]) {
    let Some(socket_name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    if let Err(error) = send(&socket_name, &message) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

/// `sd_notify` cannot do the sending, because it treats the name of an abstract socket (`@name`) as a path.
fn send(socket_name: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket_name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket_name)?,
    };
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address)?;
    Ok(())
}
