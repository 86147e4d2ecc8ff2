//! The floors: minimal clients whose times the binary's times are compared with.
//!
//! They run inside the benchmark's process, so their times do not include starting one.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use reqwest::{Client, RequestBuilder};
use serde_json::Value;

use crate::rig::block_on;
use crate::simulator::SECRET;

const ACCEPT: &str = "application/vnd.atlas.2025-03-12+json";
const MAX_REQUESTS_IN_FLIGHT: usize = 32;

/// Times the reads among `requests`, 32 at a time, with each reply parsed and dropped.
///
/// It waits only where any client must: for its token, and for the list of projects.
pub fn bare_client(atlas_url: &str, requests: &[String]) -> Duration {
    block_on(async {
        let started = Instant::now();
        let client = new_client();
        let token = fetch_token(&client, atlas_url).await;

        let (discovery, listings): (Vec<_>, Vec<_>) =
            reads(requests).partition(|target| target.contains("/groups?") || target.contains("/orgs?"));
        get_all(&client, atlas_url, &token, &discovery).await;
        get_all(&client, atlas_url, &token, &listings).await;

        send(oauth_request(&client, atlas_url, "revoke").form(&[("token", &token)])).await;
        started.elapsed()
    })
}

async fn get_all(client: &Client, atlas_url: &str, token: &str, targets: &[&String]) {
    let tasks = stream::iter(targets).map(|target| {
        let request = client.get(format!("{atlas_url}{target}")).bearer_auth(token).header("accept", ACCEPT);
        tokio::spawn(async {
            send(request).await;
        })
    });

    let mut results = tasks.buffer_unordered(MAX_REQUESTS_IN_FLIGHT);
    while let Some(result) = results.next().await {
        result.unwrap();
    }
}

/// Times the reads among `requests`, made one after another with a `curl` process for each.
pub fn curl_loop(atlas_url: &str, requests: &[String]) -> Duration {
    let started = Instant::now();
    let token = block_on(async { fetch_token(&new_client(), atlas_url).await });

    for target in reads(requests) {
        let status = Command::new("curl")
            .args(["-sf", "--noproxy", "*"])
            .args(["-H", &format!("Authorization: Bearer {token}")])
            .args(["-H", &format!("Accept: {ACCEPT}")])
            .arg(format!("{atlas_url}{target}"))
            .stdout(Stdio::null())
            .status()
            .expect("curl");
        assert!(status.success());
    }
    started.elapsed()
}

/// Times a POST of each body, made one after another on one connection.
pub fn post_loop(url: &str, bodies: &[String]) -> Duration {
    block_on(async {
        let started = Instant::now();
        let client = new_client();
        for body in bodies {
            send(client.post(url).header("content-type", "application/json").body(body.clone())).await;
        }
        started.elapsed()
    })
}

/// Returns the requests that read the API, which leaves out those for signing in.
fn reads(requests: &[String]) -> impl Iterator<Item = &String> {
    requests.iter().filter(|target| target.starts_with("/api/atlas/"))
}

fn new_client() -> Client {
    Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

/// Sends a request that must succeed. It returns the parsed body, or null if that is not JSON.
async fn send(request: RequestBuilder) -> Value {
    let response = request.send().await.unwrap().error_for_status().unwrap();
    let body = response.bytes().await.unwrap();
    serde_json::from_slice(&body).unwrap_or_default()
}

fn oauth_request(client: &Client, atlas_url: &str, endpoint: &str) -> RequestBuilder {
    client.post(format!("{atlas_url}/api/oauth/{endpoint}")).basic_auth("mdb_sa_id_0", Some(SECRET))
}

async fn fetch_token(client: &Client, atlas_url: &str) -> String {
    let request = oauth_request(client, atlas_url, "token").form(&[("grant_type", "client_credentials")]);
    let reply = send(request).await;
    reply["access_token"].as_str().unwrap().to_owned()
}
