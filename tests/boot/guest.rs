//! The stand-in Atlas and the webhook receiver that run inside the virtual machine.

use atlas_audit::fake_atlas::{Atlas, Kind, Org, Receiver};

use crate::operator::wait_until;

/// The secret of the service account.
pub const SECRET: &str = "mdb_sa_sk_guest";

/// The lines of the example config that an operator uncomments.
const LINES_TO_UNCOMMENT: [&str; 5] =
    ["[organizations.main]", "client_id =", "client_secret_file =", "url_file =", "base_url ="];

pub struct Guest {
    pub atlas: Atlas,
    pub receiver: Receiver,
}

impl Guest {
    /// Starts Atlas on `port` and the receiver on the next one. Fixed ports keep the config valid after a reboot.
    pub fn new(org: Org, port: u16) -> Self {
        let atlas = Atlas::start_on(port, vec![org]).unwrap();
        atlas.state().auth.secret = SECRET.to_owned();
        let receiver = Receiver::start_on(port + 1).unwrap();
        Self { atlas, receiver }
    }

    /// Edits an example config as its comments and the manual say.
    pub fn fill_in_config(&self, example: &str) -> String {
        let mut config = example.replace("mdb_sa_id_0123456789abcdef01234567", "mdb_sa_id_0");
        for line in LINES_TO_UNCOMMENT {
            config = config.replacen(&format!("# {line}"), line, 1);
        }
        config.replace("https://cloud.mongodb.com", &self.atlas.url())
    }

    /// Returns the type and the summary of each alert so far.
    pub fn alerts(&self) -> Vec<String> {
        self.receiver.bodies().iter().map(|event| format!("{} {}", event["type"], event["summary"])).collect()
    }

    /// Counts the alerts whose type or summary contains `text`.
    pub fn count_alerts(&self, text: &str) -> usize {
        self.alerts().iter().filter(|alert| alert.contains(text)).count()
    }

    pub fn wait_for_alert(&self, text: &str) {
        wait_until(text, || self.count_alerts(text) > 0);
    }

    pub fn add_owner(&self, address: &str) {
        self.atlas.edit(|org| org.grant("prod", Kind::User, address, &["GROUP_OWNER"]));
    }
}
