//! Listens for the Unix signals that stop the process or reload its configuration.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// The kernel sends this signal when a write exceeds the process's file-size limit.
const SIGXFSZ: i32 = 25;

pub struct Signals {
    /// SIGTERM and SIGINT cancel this token.
    pub stop: CancellationToken,
    /// SIGHUP asks for a reload.
    pub(super) hangup: Signal,
}

impl Signals {
    pub fn listen() -> io::Result<Self> {
        let terminate = signal(SignalKind::terminate())?;
        let interrupt = signal(SignalKind::interrupt())?;

        // With a handler in place, a file-size limit fails the write like a full disk instead of killing the process.
        // Tokio keeps the handler installed after its listener is dropped.
        drop(signal(SignalKind::from_raw(SIGXFSZ))?);

        let stop = CancellationToken::new();
        tokio::spawn(cancel_on_signal(stop.clone(), terminate, interrupt));

        let hangup = signal(SignalKind::hangup())?;
        Ok(Self { stop, hangup })
    }
}

async fn cancel_on_signal(stop: CancellationToken, mut terminate: Signal, mut interrupt: Signal) {
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    stop.cancel();
}
