use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

const SIGXFSZ: i32 = 25;

pub struct Signals {
    /// Cancelled by SIGTERM or SIGINT.
    pub stop: CancellationToken,
    pub(super) hangup: Signal,
}

impl Signals {
    pub fn listen() -> io::Result<Self> {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        // With a handler in place, a file-size limit fails the write like a full disk instead of killing the process.
        drop(signal(SignalKind::from_raw(SIGXFSZ))?);
        let stop = CancellationToken::new();
        let trigger = stop.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            trigger.cancel();
        });
        Ok(Self { stop, hangup: signal(SignalKind::hangup())? })
    }
}
