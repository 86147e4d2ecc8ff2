//! A webhook receiver that records the requests that it is sent.

use std::io;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;

use super::http::{Answer, Request, Server};
use super::lock;

struct Attempt {
    request: Request,
    /// Whether the request was answered with a 2xx status.
    is_accepted: bool,
}

struct Inbox {
    reply: Box<dyn FnMut(&Request) -> Answer + Send>,
    attempts: Vec<Attempt>,
}

impl Inbox {
    fn receive(&mut self, request: Request) -> Answer {
        let answer = (self.reply)(&request);
        let is_accepted = (200..300).contains(&answer.status);
        self.attempts.push(Attempt { request, is_accepted });
        answer
    }
}

/// A running receiver. It answers 200 until [`Receiver::reply`] says otherwise, and stops when it is dropped.
pub struct Receiver {
    server: Server,
    inbox: Arc<Mutex<Inbox>>,
}

impl Receiver {
    /// Starts the receiver on any free port.
    pub fn start() -> io::Result<Self> {
        Self::start_on(0)
    }

    pub fn start_on(port: u16) -> io::Result<Self> {
        let inbox = Inbox { reply: Box::new(|_| Answer::with(200, "ok")), attempts: Vec::new() };
        let inbox = Arc::new(Mutex::new(inbox));
        let server_inbox = inbox.clone();
        let server = Server::start(port, move |request| lock(&server_inbox).receive(request))?;
        Ok(Self { server, inbox })
    }

    pub fn port(&self) -> u16 {
        self.server.port
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/hooks/secret-path-0451", self.port())
    }

    /// Sets the function that answers all later requests.
    pub fn reply(&self, reply: impl FnMut(&Request) -> Answer + Send + 'static) {
        lock(&self.inbox).reply = Box::new(reply);
    }

    /// Returns every request so far, however it was answered.
    pub fn attempts(&self) -> Vec<Request> {
        let inbox = lock(&self.inbox);
        inbox.attempts.iter().map(|attempt| attempt.request.clone()).collect()
    }

    /// Returns the requests that were answered with a 2xx status.
    pub fn accepted(&self) -> Vec<Request> {
        let inbox = lock(&self.inbox);
        inbox.attempts.iter().filter(|attempt| attempt.is_accepted).map(|attempt| attempt.request.clone()).collect()
    }

    /// Returns the bodies of the accepted requests.
    pub fn bodies(&self) -> Vec<Value> {
        self.accepted().iter().map(Request::json).collect()
    }
}

impl Request {
    /// Returns the parsed body, or null if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Returns whether any of the request's Standard Webhooks signatures was made with `secret`.
    pub fn is_signed_with(&self, secret: &str) -> bool {
        let key = BASE64_STANDARD.decode(secret.trim_start_matches("whsec_")).unwrap_or_default();
        let Ok(mut mac) = Hmac::<sha2::Sha256>::new_from_slice(&key) else { return false };

        let id = self.header("webhook-id");
        let timestamp = self.header("webhook-timestamp");
        mac.update(format!("{id}.{timestamp}.").as_bytes());
        mac.update(&self.body);

        self.header("webhook-signature")
            .split(' ')
            .filter_map(|signature| signature.strip_prefix("v1,"))
            .filter_map(|encoded| BASE64_STANDARD.decode(encoded).ok())
            .any(|signature| mac.clone().verify_slice(&signature).is_ok())
    }
}
