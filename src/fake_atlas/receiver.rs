//! A webhook receiver that keeps what it is sent.

use std::io;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;

use super::http::{Answer, Request, Server};
use super::lock;

struct Inbox {
    reply: Box<dyn FnMut(&Request) -> Answer + Send>,
    /// Each request, and whether it was answered with 2xx.
    log: Vec<(Request, bool)>,
}

pub struct Receiver {
    server: Server,
    inbox: Arc<Mutex<Inbox>>,
}

impl Receiver {
    pub fn start() -> io::Result<Self> {
        Self::start_on(0)
    }

    pub fn start_on(port: u16) -> io::Result<Self> {
        let inbox = Arc::new(Mutex::new(Inbox { reply: Box::new(|_| Answer::with(200, "ok")), log: Vec::new() }));
        let shared = inbox.clone();
        let server = Server::start(port, move |request| {
            let mut inbox = lock(&shared);
            let answer = (inbox.reply)(&request);
            inbox.log.push((request, (200..300).contains(&answer.status)));
            answer
        })?;
        Ok(Self { server, inbox })
    }

    pub fn port(&self) -> u16 {
        self.server.port
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/hooks/secret-path-0451", self.port())
    }

    pub fn reply(&self, reply: impl FnMut(&Request) -> Answer + Send + 'static) {
        lock(&self.inbox).reply = Box::new(reply);
    }

    pub fn attempts(&self) -> Vec<Request> {
        lock(&self.inbox).log.iter().map(|(request, _)| request.clone()).collect()
    }

    pub fn accepted(&self) -> Vec<Request> {
        lock(&self.inbox).log.iter().filter(|(_, accepted)| *accepted).map(|(request, _)| request.clone()).collect()
    }

    /// The accepted bodies.
    pub fn bodies(&self) -> Vec<Value> {
        self.accepted().iter().map(Request::json).collect()
    }
}

impl Request {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Checks a Standard Webhooks signature.
    pub fn is_signed_with(&self, secret: &str) -> bool {
        let key = BASE64_STANDARD.decode(secret.trim_start_matches("whsec_")).unwrap_or_default();
        let Ok(mac) = Hmac::<sha2::Sha256>::new_from_slice(&key) else { return false };
        let mac = mac
            .chain_update(format!("{}.{}.", self.header("webhook-id"), self.header("webhook-timestamp")))
            .chain_update(&self.body);
        let mut offered = self
            .header("webhook-signature")
            .split(' ')
            .filter_map(|s| BASE64_STANDARD.decode(s.strip_prefix("v1,")?).ok());
        offered.any(|signature| mac.clone().verify_slice(&signature).is_ok())
    }
}
