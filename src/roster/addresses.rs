//! Finds the email addresses in a cell.

/// Exchange's proxy addresses are joined by a plus. An address may hold a plus too, so only one that is followed by a
/// protocol counts as a separator.
const PROXY_SEPARATORS: [&str; 4] = ["+smtp:", "+sip:", "+x500:", "+spo:"];
const SEPARATORS: [char; 9] = [';', ',', ' ', '\n', '<', '>', '"', '[', ']'];

/// Whether the cell holds addresses and no other text. A display name, as in `Ada <ada@example.com>`, is allowed.
pub fn holds_only_addresses(cell: &str) -> bool {
    if find_addresses(cell).is_empty() {
        return false;
    }
    cell.contains('<') || cell.split_whitespace().all(|word| word.contains('@'))
}

/// Returns the cell's addresses in lower case.
pub fn find_addresses(cell: &str) -> Vec<String> {
    let mut cell = cell.to_lowercase();
    for separator in PROXY_SEPARATORS {
        cell = cell.replace(separator, ";");
    }

    let mut addresses = Vec::new();
    for word in cell.split(SEPARATORS) {
        let word = without_protocol(word.trim_matches('\''));
        if let Some(address) = guest_address(word) {
            addresses.push(address);
        }
        if is_address(word) {
            addresses.push(word.to_owned());
        }
    }
    addresses
}

/// Removes a prefix such as `smtp:` or `mailto:`.
fn without_protocol(word: &str) -> &str {
    word.rsplit_once(':').map_or(word, |(_, rest)| rest)
}

fn is_address(word: &str) -> bool {
    word.split_once('@').is_some_and(|(name, domain)| !name.is_empty() && domain.contains('.'))
}

/// Recovers a guest's own address from their principal name in Entra ID, which has an underscore in place of the @:
/// `ada_example.com#ext#@tenant.example` stands for `ada@example.com`.
fn guest_address(principal_name: &str) -> Option<String> {
    let (encoded_address, _) = principal_name.split_once("#ext#")?;
    let (name, domain) = encoded_address.rsplit_once('_')?;
    Some(format!("{name}@{domain}"))
}
