//! Writes down everything that a simulated history commits, so that two versions of the code can be compared.
//!
//! Set `ATLAS_AUDIT_TRANSCRIPTS` to a folder to get one file for each history. A refactoring must leave the files
//! unchanged. Event ids are random, so they are left out.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::model::Transaction;

thread_local! {
    /// Each history runs on a single thread.
    static TRANSCRIPT: RefCell<Option<BufWriter<File>>> = const { RefCell::new(None) };
}

/// Starts a new file for what this thread commits from now on.
pub fn start(name: &str) {
    let Some(folder) = std::env::var_os("ATLAS_AUDIT_TRANSCRIPTS").map(PathBuf::from) else {
        return;
    };
    fs::create_dir_all(&folder).unwrap();
    let file = File::create(folder.join(name)).unwrap();
    TRANSCRIPT.set(Some(BufWriter::new(file)));
}

/// Appends a transaction to this thread's file, if it has one.
pub fn record(transaction: &Transaction) {
    TRANSCRIPT.with_borrow_mut(|transcript| {
        let Some(file) = transcript else {
            return;
        };
        for line in lines(transaction) {
            writeln!(file, "{line}").unwrap();
        }
        file.flush().unwrap();
    });
}

/// Gives the stored form of each listing, note and event in a transaction.
fn lines(transaction: &Transaction) -> Vec<Value> {
    let mut lines = vec![json!({"commit": transaction.org})];
    for ((scope, kind), update) in &transaction.updates {
        let state = transaction.listings.get(scope, *kind).unwrap();
        lines.push(json!({
            "listing": format!("{scope}/{kind}"),
            "closed": update.closed,
            "opened": update.opened,
            "coverage": state.coverage,
            "digest": state.digest,
            "alarm": state.alarm,
            "memo": state.extra,
        }));
    }
    for (key, value) in &transaction.notes {
        lines.push(json!({"note": key.to_string(), "value": value}));
    }
    for alert in &transaction.alerts {
        let mut event = json!(alert.event);
        event["id"] = Value::Null;
        lines.push(json!({"event": event, "webhooks": alert.webhooks}));
    }
    lines
}
