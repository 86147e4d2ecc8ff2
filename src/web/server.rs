//! Accepts connections on a thread of its own, so that no page load can take time from a poll.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

use super::Site;

const MAX_CONNECTIONS: usize = 256;
const MAX_HEADER_BYTES: usize = 32 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CONNECTION: Duration = Duration::from_secs(300);

/// Stops listening when it is dropped.
pub struct Server {
    pub address: SocketAddr,
    site: watch::Sender<Arc<Site>>,
}

impl Server {
    pub fn start(address: SocketAddr, site: Site) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let (site, current) = watch::channel(Arc::new(site));
        let mut builder = tokio::runtime::Builder::new_current_thread();
        std::thread::Builder::new().name("site".into()).spawn(move || {
            if let Err(error) =
                builder.enable_all().build().and_then(|runtime| runtime.block_on(serve(listener, current)))
            {
                tracing::error!("the site has stopped: {error}");
            }
        })?;
        Ok(Self { address, site })
    }

    pub fn update(&self, site: Site) {
        self.site.send_replace(Arc::new(site));
    }
}

async fn serve(listener: std::net::TcpListener, mut site: watch::Receiver<Arc<Site>>) -> io::Result<()> {
    let (listener, router) = (TcpListener::from_std(listener)?, super::router(site.clone()));
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(MAX_HEADER_BYTES);
    loop {
        let accepted = tokio::select! {
            accepted = async { (slots.clone().acquire_owned().await, listener.accept().await) } => accepted,
            changed = site.changed() => if changed.is_ok() { continue } else { return Ok(()) },
        };
        let (slot, Ok((stream, _))) = accepted else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        tokio::spawn(async move {
            // A client that goes away or stalls is its own affair.
            let _ = tokio::time::timeout(MAX_CONNECTION, connection).await;
            drop(slot);
        });
    }
}
