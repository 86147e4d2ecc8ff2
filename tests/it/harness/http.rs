//! A blocking HTTP client and loopback ports, for the servers that tests start.

use std::net::{TcpListener, TcpStream};

use super::{block_on, wait_until};

/// An HTTP response that has been read to its end.
pub struct Page {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub body: String,
}

/// Returns a client that uses no proxy and loads no root certificates.
pub fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

pub fn get(url: &str, headers: &[(&str, &str)]) -> Page {
    block_on(async {
        let mut request = client().get(url);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }

        let response = request.send().await.unwrap();
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        let body = response.bytes().await.unwrap();
        Page { status, headers, body: String::from_utf8_lossy(&body).into_owned() }
    })
}

/// Returns a loopback port on which nothing listens.
pub fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

pub fn wait_for_port(port: u16) {
    wait_until("a server", || TcpStream::connect(("127.0.0.1", port)).is_ok());
}
