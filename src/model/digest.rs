//! Fingerprints of values.

use std::hash::{Hash, Hasher};

use sha2::{Digest, Sha256};

/// A short fingerprint that is the same in every run of one build.
pub fn digest(value: &(impl Hash + ?Sized)) -> i64 {
    let mut hasher = BufferedSha256(Vec::with_capacity(64));
    value.hash(&mut hasher);
    hasher.finish().cast_signed()
}

/// Collects the many small writes of `Hash`, because SHA-256 is much faster on one large input.
struct BufferedSha256(Vec<u8>);

impl Hasher for BufferedSha256 {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        Sha256::digest(&self.0).first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
    }
}
