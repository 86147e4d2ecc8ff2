//! Reads one state: detects its encoding, runs the parser, and explains why a file cannot be used.

use std::io::{BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde_json::error::Category;

use super::declared::Declared;
use super::parser::{Key, Parser};
use crate::files;

pub const MAX_BYTES: u64 = 500_000_000;
pub const TOO_LARGE: &str = "it is larger than 500 MB. Export only the Atlas resources, as the manual shows";
const EXPORT_ADVICE: &str =
    "Give the output of `terraform state pull`, or of `terraform show -json` with no file after it";
const ZIP_SIGNATURE: &[u8] = b"PK";
const BUFFER_BYTES: usize = 64 * 1024;

/// Adds one state to `declared`. An error completes the sentence "FILE cannot be used: ".
pub fn read(source: impl Read, declared: &mut Declared) -> Result<(), String> {
    let mut bytes = BufReader::new(source.take(MAX_BYTES + 1));
    let first_bytes = bytes.fill_buf().map_err(files::unreadable)?;
    if first_bytes.starts_with(ZIP_SIGNATURE) {
        return Err(format!("it is a plan file, or another zip, and no state. {EXPORT_ADVICE}"));
    }

    let text = DecodeReaderBytesBuilder::new()
        .encoding(utf16_without_bom(first_bytes))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(&mut bytes);
    let mut parser = Parser::new(declared);
    let parsed = parser.parse(BufReader::with_capacity(BUFFER_BYTES, text));

    if bytes.get_ref().limit() == 0 {
        return Err(TOO_LARGE.to_owned());
    }
    match parsed {
        Ok(()) => check_is_state(&parser),
        Err(error) => Err(explain(error, parser)),
    }
}

/// Recognizes UTF-16 that has no byte order mark. JSON starts with an ASCII character, so one of the first two bytes is
/// zero.
fn utf16_without_bom(first_bytes: &[u8]) -> Option<&'static Encoding> {
    match first_bytes {
        [0, _, ..] => Some(UTF_16BE),
        [_, 0, ..] => Some(UTF_16LE),
        _ => None,
    }
}

/// Describes why parsing failed. serde's own message is not used, because it may quote a value.
fn explain(error: serde_json::Error, parser: Parser) -> String {
    if let Some(resource_error) = parser.resource_error {
        return resource_error;
    }

    let position = format!("line {}, column {}", error.line(), error.column());
    match error.classify() {
        Category::Io => files::unreadable(error.into()),
        Category::Eof if parser.top_level_keys.is_empty() => {
            "it is empty, as after an export that failed. Run `terraform state pull` where `terraform init` has run"
                .to_owned()
        }
        Category::Eof => {
            "it ends too early. Export it again, under another name, and rename it when it is whole".to_owned()
        }
        Category::Syntax => format!("it is not JSON at {position}. {EXPORT_ADVICE}"),
        Category::Data => format!("what stands at {position} is not as in a state. {EXPORT_ADVICE}"),
    }
}

/// Uses the top-level keys of a parsed document to distinguish a state from Terraform's other JSON files.
fn check_is_state(parser: &Parser) -> Result<(), String> {
    let has = |key: Key| parser.top_level_keys.contains(&key);
    let refuse = |reason: &str| Err(format!("{reason}. {EXPORT_ADVICE}"));

    if has(Key::EncryptionVersion) {
        return Err("it is encrypted by OpenTofu. Give the output of `tofu state pull`".to_owned());
    }
    if has(Key::PlannedValues) || has(Key::ResourceChanges) {
        return refuse("it is a plan, and no state");
    }
    if has(Key::Backend) {
        return refuse("it is the stub in .terraform that points to a backend, and holds no resources");
    }
    match parser.version {
        Some(4) if has(Key::Resources) => Ok(()),
        None if has(Key::FormatVersion) && has(Key::Values) => Ok(()),
        None if has(Key::FormatVersion) => refuse("it says that Terraform found no state where it ran"),
        Some(..4) => refuse("it is a state from before Terraform 0.12"),
        _ => refuse("it is no Terraform state that this version knows"),
    }
}
