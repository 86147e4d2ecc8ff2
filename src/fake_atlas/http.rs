//! A small HTTP server that can also delay, reset, truncate or never finish its answers.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, Response};
use futures_util::{StreamExt, stream};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio_util::sync::{CancellationToken, DropGuard};

const MAX_REQUEST_BYTES: usize = 8 * 1024 * 1024;

/// The size of each chunk of spaces in an endless body.
const PADDING_CHUNK_BYTES: usize = 64 * 1024;

type Handler = Arc<dyn Fn(Request) -> Answer + Send + Sync>;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path and the query.
    pub target: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// When the request was received.
    pub at: Instant,
}

impl Request {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// Returns every value of a query parameter.
    pub fn values(&self, name: &str) -> Vec<String> {
        let query = self.target.split_once('?').map_or("", |(_, query)| query);
        url::form_urlencoded::parse(query.as_bytes())
            .filter(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
            .collect()
    }

    /// Returns the last value of a query parameter.
    pub fn value(&self, name: &str) -> Option<String> {
        self.values(name).pop()
    }

    /// Returns a header's value, or an empty string if it is missing or is not text.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }
}

/// A way in which the sending of an answer goes wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Reset,
    CutOff,
    Endless,
}

#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub status: u16,
    pub body: Bytes,
    headers: Vec<(&'static str, String)>,
    delay: Duration,
    fault: Option<Fault>,
}

impl Answer {
    pub fn with(status: u16, body: impl Into<Bytes>) -> Self {
        Self { status, body: body.into(), ..Self::default() }
    }

    /// Closes the connection without sending a response.
    pub fn reset() -> Self {
        Self { fault: Some(Fault::Reset), ..Self::default() }
    }

    /// Breaks the connection halfway through the body.
    pub fn cut_off(self) -> Self {
        Self { fault: Some(Fault::CutOff), ..self }
    }

    /// Follows the body with spaces for as long as the client reads.
    pub fn endless(self) -> Self {
        Self { fault: Some(Fault::Endless), ..self }
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// Adds to the time that the server waits before it sends the answer.
    pub fn after(self, delay: Duration) -> Self {
        Self { delay: self.delay + delay, ..self }
    }

    async fn send(self) -> io::Result<Response<Body>> {
        if !self.delay.is_zero() {
            tokio::time::sleep(self.delay).await;
        }

        let body = match self.fault {
            None => Body::from(self.body),
            Some(Fault::Reset) => return Err(io::ErrorKind::ConnectionReset.into()),
            Some(Fault::CutOff) => cut_off_body(&self.body),
            Some(Fault::Endless) => endless_body(self.body),
        };

        let mut response = Response::builder().status(self.status);
        for (name, value) in self.headers {
            response = response.header(name, value);
        }
        response.body(body).map_err(io::Error::other)
    }
}

fn cut_off_body(body: &Bytes) -> Body {
    let first_half = stream::iter([Ok(body.slice(..body.len() / 2))]);
    let failure = stream::once(async {
        // Yielding lets the server flush the first half before the connection breaks.
        tokio::task::yield_now().await;
        Err(io::Error::from(io::ErrorKind::ConnectionReset))
    });
    Body::from_stream(first_half.chain(failure))
}

fn endless_body(body: Bytes) -> Body {
    let padding = stream::repeat(Bytes::from(vec![b' '; PADDING_CHUNK_BYTES]));
    let chunks = stream::iter([body]).chain(padding);
    Body::from_stream(chunks.map(Ok::<_, io::Error>))
}

/// A server that runs until it is dropped. It has a thread of its own, so its caller needs no async runtime.
pub struct Server {
    pub port: u16,
    _stop: DropGuard,
}

impl Server {
    /// Starts to listen on loopback. Port 0 stands for any free port.
    pub fn start(port: u16, handler: impl Fn(Request) -> Answer + Send + Sync + 'static) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(("127.0.0.1", port))?;
        listener.set_nonblocking(true)?;
        let port = listener.local_addr()?.port();

        let stop = CancellationToken::new();
        let stop_on_drop = stop.clone().drop_guard();
        std::thread::Builder::new().name("simulator".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let serving = stop.run_until_cancelled(accept_connections(listener, Arc::new(handler)));
            runtime.block_on(serving).unwrap_or(Ok(()))
        })?;

        Ok(Self { port, _stop: stop_on_drop })
    }
}

async fn accept_connections(listener: std::net::TcpListener, handler: Handler) -> io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let Ok((stream, _)) = listener.accept().await else { continue };
        let _ = stream.set_nodelay(true);

        let handler = handler.clone();
        let service = service_fn(move |request| respond(request, handler.clone()));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn respond(request: hyper::Request<Incoming>, handler: Handler) -> io::Result<Response<Body>> {
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(Body::new(body), MAX_REQUEST_BYTES).await.map_err(io::Error::other)?;

    let answer = handler(Request {
        method: head.method.to_string(),
        target: head.uri.to_string(),
        headers: head.headers,
        body,
        at: Instant::now(),
    });
    answer.send().await
}
