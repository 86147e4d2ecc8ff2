//! Accepts connections on a thread of its own, so that no page load can take time from a poll.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::{Site, router};

const MAX_CONNECTIONS: usize = 256;
const MAX_HEADER_BYTES: usize = 32 * 1024;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(300);
/// The pause after a failed `accept` keeps a lasting failure, such as a lack of file descriptors, from using a core.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// The server stops listening when this is dropped.
pub struct Server {
    pub address: SocketAddr,
    site: watch::Sender<Arc<Site>>,
}

impl Server {
    pub fn start(address: SocketAddr, site: Site) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;

        let (sender, receiver) = watch::channel(Arc::new(site));
        thread::Builder::new().name("site".into()).spawn(move || {
            if let Err(error) = run(listener, receiver) {
                tracing::error!("the site has stopped: {error}");
            }
        })?;
        Ok(Self { address, site: sender })
    }

    /// Answers later requests from `site`. Those that are under way finish with the previous one.
    pub fn update(&self, site: Site) {
        self.site.send_replace(Arc::new(site));
    }
}

/// Blocks the thread until the [`Server`] is dropped.
fn run(listener: std::net::TcpListener, site: watch::Receiver<Arc<Site>>) -> io::Result<()> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(serve(listener, site))
}

async fn serve(listener: std::net::TcpListener, mut site: watch::Receiver<Arc<Site>>) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let router = router(site.clone());
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(MAX_HEADER_BYTES);

    loop {
        let accepted = tokio::select! {
            accepted = accept(&listener, &permits) => accepted,
            changed = site.changed() => match changed {
                Ok(()) => continue,
                // The channel closes when the `Server` is dropped.
                Err(_) => return Ok(()),
            },
        };
        let Some((stream, permit)) = accepted else {
            tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };

        let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        tokio::spawn(async move {
            // A client that disconnects or stalls is no fault of the server's, so the result is not logged.
            let _ = tokio::time::timeout(MAX_CONNECTION_AGE, connection).await;
            drop(permit);
        });
    }
}

/// Waits until fewer than `MAX_CONNECTIONS` are open, and then for the next connection. Returns None if that fails.
async fn accept(listener: &TcpListener, permits: &Arc<Semaphore>) -> Option<(TcpStream, OwnedSemaphorePermit)> {
    let permit = Arc::clone(permits).acquire_owned().await.ok()?;
    let (stream, _peer) = listener.accept().await.ok()?;
    Some((stream, permit))
}
