//! Reads `[http]`, which switches the built-in web server on.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::error::{Parsed, Result};
use super::secret::{Secret, SecretRef};
use super::table::Table;

const KEYS: &[&str] = &["listen", "token", "token_file"];

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9464);
const MIN_TOKEN_LENGTH: usize = 16;

/// Both fields are `None` if the config has no `[http]` table.
#[derive(Default)]
pub struct HttpSettings {
    pub listen: Option<SocketAddr>,
    pub token: Option<SecretRef>,
}

pub fn read(root: &Table) -> Result<HttpSettings> {
    let Some(table) = root.table("http", KEYS)? else {
        return Ok(HttpSettings::default());
    };
    let listen = table.parsed("listen", parse_address)?.unwrap_or(DEFAULT_ADDRESS);

    let mut token = table.secret("token")?;
    if token.is_none() && !listen.ip().is_loopback() {
        let problem = "is required because http.listen is beyond loopback; set token_file";
        token = Some(table.missing_secret("token", problem));
    }
    Ok(HttpSettings { listen: Some(listen), token })
}

pub fn read_token(source: &SecretRef) -> Result<Secret> {
    let token = source.read_line()?;
    if token.expose().len() < MIN_TOKEN_LENGTH {
        return Err(source.error(format!("must be at least {MIN_TOKEN_LENGTH} characters long")));
    }
    Ok(token)
}

fn parse_address(text: &str) -> Parsed<SocketAddr> {
    let address = text.to_lowercase().replace("localhost", "127.0.0.1");
    address.parse().map_err(|_| "must be an address and a port, such as \"127.0.0.1:9464\"".to_owned())
}
