//! The addresses in a cell.

pub fn is_one_address(cell: &str) -> bool {
    !addresses(cell).is_empty() && (cell.contains('<') || cell.split_whitespace().all(|word| word.contains('@')))
}

/// In lower case.
pub fn addresses(cell: &str) -> Vec<String> {
    // Proxy addresses are joined by a plus, which an address may hold too.
    let cell =
        cell.to_lowercase().replace("+smtp:", ";").replace("+sip:", ";").replace("+x500:", ";").replace("+spo:", ";");
    let words = cell.split([';', ',', ' ', '\n', '<', '>', '"', '[', ']']).map(|word| word.trim_matches('\''));
    let mut found = Vec::new();
    for word in words.map(|word| word.rsplit(':').next().unwrap_or(word)) {
        let is_address = word.split_once('@').is_some_and(|(name, domain)| !name.is_empty() && domain.contains('.'));
        // A guest's principal name is their own address with an underscore for its @.
        let guest = word
            .split_once("#ext#")
            .and_then(|(own, _)| own.rsplit_once('_'))
            .map(|(name, domain)| format!("{name}@{domain}"));
        found.extend(guest.into_iter().chain(is_address.then(|| word.to_owned())));
    }
    found
}
