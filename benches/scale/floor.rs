//! What the binary is held against. The floors run inside this process, so they pay nothing for starting one.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use serde_json::Value;

use crate::rig::{SECRET, block_on};

const ACCEPT: &str = "application/vnd.atlas.2025-03-12+json";

fn client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

async fn parse(request: reqwest::RequestBuilder) -> Value {
    serde_json::from_slice(&request.send().await.unwrap().error_for_status().unwrap().bytes().await.unwrap())
        .unwrap_or_default()
}

async fn oauth(client: &reqwest::Client, atlas: &str, endpoint: &str, form: (&str, &str)) -> Value {
    parse(client.post(format!("{atlas}/api/oauth/{endpoint}")).basic_auth("mdb_sa_id_0", Some(SECRET)).form(&[form]))
        .await
}

async fn token(client: &reqwest::Client, atlas: &str) -> String {
    oauth(client, atlas, "token", ("grant_type", "client_credentials")).await["access_token"]
        .as_str()
        .unwrap()
        .to_owned()
}

fn reads(requests: &[String]) -> impl Iterator<Item = &String> {
    requests.iter().filter(|target| target.starts_with("/api/atlas/"))
}

/// The same requests, 32 at a time, each parsed and dropped. It waits only where any client must: for its token,
/// and for the list of projects.
pub fn bare_client(atlas: &str, requests: &[String]) -> Duration {
    block_on(async {
        let (started, client) = (Instant::now(), client());
        let token = token(&client, atlas).await;
        let (discovery, rest): (Vec<_>, Vec<_>) =
            reads(requests).partition(|target| target.contains("/groups?") || target.contains("/orgs?"));
        for stage in [discovery, rest] {
            let get = |target| client.get(format!("{atlas}{target}")).bearer_auth(&token).header("accept", ACCEPT);
            let tasks = stream::iter(stage).map(get).map(|request| tokio::spawn(async { drop(parse(request).await) }));
            tasks.buffer_unordered(32).for_each(async |done| done.unwrap()).await;
        }
        oauth(&client, atlas, "revoke", ("token", &token)).await;
        started.elapsed()
    })
}

pub fn curl_loop(atlas: &str, requests: &[String]) -> Duration {
    let started = Instant::now();
    let token = block_on(async { token(&client(), atlas).await });
    for target in reads(requests) {
        let mut curl = Command::new("curl");
        curl.args([
            "-sf",
            "--noproxy",
            "*",
            "-H",
            &format!("Authorization: Bearer {token}"),
            "-H",
            &format!("Accept: {ACCEPT}"),
        ]);
        assert!(curl.arg(format!("{atlas}{target}")).stdout(Stdio::null()).status().expect("curl").success());
    }
    started.elapsed()
}

/// One POST after another on one connection.
pub fn post_loop(url: &str, bodies: &[String]) -> Duration {
    block_on(async {
        let (started, client) = (Instant::now(), client());
        for body in bodies {
            parse(client.post(url).header("content-type", "application/json").body(body.clone())).await;
        }
        started.elapsed()
    })
}
