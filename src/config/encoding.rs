//! Reads text files in the encodings and with the line endings that common editors and shells write.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

const MAX_BYTES: u64 = 1 << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';
const ZERO_WIDTH_SPACE: char = '\u{200b}';
/// Ctrl-Z, which some DOS and Windows tools write at the end of a file.
const END_OF_FILE_MARK: char = '\u{1a}';

/// Reads and decodes a text file of up to 1 MiB.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    Ok(text(bytes))
}

/// Decodes the contents of a file, removes the marks at its start and end, and turns every line ending into `\n`.
pub fn text(bytes: Vec<u8>) -> String {
    let mut text = decode(bytes);

    let start = text.len() - text.trim_start_matches(BYTE_ORDER_MARK).len();
    text.drain(..start);
    let end = text.trim_end_matches(END_OF_FILE_MARK).len();
    text.truncate(end);

    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
}

/// Decodes the bytes in the encoding that they announce. Failing that it tries UTF-8, and then Windows-1252.
fn decode(bytes: Vec<u8>) -> String {
    if let Some(encoding) = detect_encoding(&bytes) {
        return decode_as(encoding, &bytes);
    }
    match String::from_utf8(bytes) {
        Ok(text) => text,
        Err(error) => decode_as(WINDOWS_1252, error.as_bytes()),
    }
}

fn detect_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(bytes) {
        return Some(encoding);
    }
    // The files that we read start with an ASCII character. In UTF-16 one of its two bytes is zero, so the encoding
    // can be recognised even without a byte order mark.
    match bytes {
        [0, _, ..] => Some(UTF_16BE),
        [_, 0, ..] => Some(UTF_16LE),
        _ => None,
    }
}

fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> String {
    let (text, _, _) = encoding.decode(bytes);
    text.into_owned()
}

/// Removes the whitespace and invisible characters that often surround a pasted value.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, ZERO_WIDTH_SPACE | BYTE_ORDER_MARK))
}

/// Trims a value and removes one pair of quotes around it. `docker run --env-file` and `echo` on Windows both keep
/// the quotes as part of the value.
pub fn unquote(text: &str) -> &str {
    let text = trim(text);
    for quote in ['"', '\''] {
        let inner = text.strip_prefix(quote).and_then(|rest| rest.strip_suffix(quote));
        if let Some(inner) = inner
            && !inner.contains(quote)
        {
            return trim(inner);
        }
    }
    text
}
