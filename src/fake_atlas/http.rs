//! A small HTTP server that can also misbehave.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, Response};
use futures_util::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use tokio_util::sync::{CancellationToken, DropGuard};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path and the query.
    pub target: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub at: Instant,
}

impl Request {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// Every value of a query parameter.
    pub fn values(&self, name: &str) -> Vec<String> {
        let query = self.target.split_once('?').map_or("", |(_, query)| query);
        url::form_urlencoded::parse(query.as_bytes())
            .filter(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
            .collect()
    }

    pub fn value(&self, name: &str) -> Option<String> {
        self.values(name).pop()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Manner {
    #[default]
    Whole,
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
    manner: Manner,
}

impl Answer {
    pub fn with(status: u16, body: impl Into<Bytes>) -> Self {
        Self { status, body: body.into(), ..Self::default() }
    }

    /// Closes the connection without a word.
    pub fn reset() -> Self {
        Self { manner: Manner::Reset, ..Self::default() }
    }

    /// Breaks the connection halfway through the body.
    pub fn cut_off(self) -> Self {
        Self { manner: Manner::CutOff, ..self }
    }

    /// Follows the body with spaces for as long as anyone reads.
    pub fn endless(self) -> Self {
        Self { manner: Manner::Endless, ..self }
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn after(self, delay: Duration) -> Self {
        Self { delay: self.delay + delay, ..self }
    }

    async fn send(self) -> io::Result<Response<Body>> {
        if !self.delay.is_zero() {
            tokio::time::sleep(self.delay).await;
        }
        let response = self
            .headers
            .iter()
            .fold(Response::builder().status(self.status), |r, (name, value)| r.header(*name, value));
        let start = |bytes: Bytes| stream::iter([Ok::<_, io::Error>(bytes)]);
        let body = match self.manner {
            Manner::Whole => Body::from(self.body),
            Manner::Reset => return Err(io::ErrorKind::ConnectionReset.into()),
            Manner::CutOff => {
                Body::from_stream(start(self.body.slice(..self.body.len() / 2)).chain(stream::once(async {
                    tokio::task::yield_now().await;
                    Err(io::ErrorKind::ConnectionReset.into())
                })))
            }
            Manner::Endless => {
                Body::from_stream(start(self.body).chain(stream::repeat(Bytes::from(vec![b' '; 1 << 16])).map(Ok)))
            }
        };
        response.body(body).map_err(io::Error::other)
    }
}

/// Runs on a thread of its own until it is dropped, so it serves code with or without a runtime.
pub struct Server {
    pub port: u16,
    _stop: DropGuard,
}

impl Server {
    /// Port 0 takes any that is free.
    pub fn start(port: u16, handler: impl Fn(Request) -> Answer + Send + Sync + 'static) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(("127.0.0.1", port))?;
        listener.set_nonblocking(true)?;
        let (port, stop) = (listener.local_addr()?.port(), CancellationToken::new());
        let stopped = stop.clone();
        std::thread::Builder::new().name("simulator".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(stopped.run_until_cancelled(accept(listener, Arc::new(handler)))).unwrap_or(Ok(()))
        })?;
        Ok(Self { port, _stop: stop.drop_guard() })
    }
}

async fn accept(
    listener: std::net::TcpListener,
    handler: Arc<dyn Fn(Request) -> Answer + Send + Sync>,
) -> io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    loop {
        let Ok((stream, _)) = listener.accept().await else { continue };
        let _ = stream.set_nodelay(true);
        let handler = handler.clone();
        let service = hyper::service::service_fn(move |request: hyper::Request<hyper::body::Incoming>| {
            let handler = handler.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = axum::body::to_bytes(Body::new(body), 8 << 20).await.map_err(io::Error::other)?;
                let (method, target) = (head.method.to_string(), head.uri.to_string());
                let answer = handler(Request { method, target, headers: head.headers, body, at: Instant::now() });
                answer.send().await
            }
        });
        tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
