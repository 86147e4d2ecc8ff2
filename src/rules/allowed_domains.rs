//! Every member's and invitee's domain is listed.

use super::people::{self, PersonRule};
use super::{Advice, Check, Definition, Inspection, Key, RuleContext};
use crate::model::{Entry, ListingKind, ScopeSnapshot, Subject};

/// The domains are in lower case. `*.example.com` admits subdomains.
#[derive(Clone, Debug, PartialEq)]
pub struct AllowedDomains(pub Vec<String>);

impl AllowedDomains {
    pub fn is_outsider(&self, address: &str) -> bool {
        let domain = address.rsplit_once('@').map(|(_, domain)| domain.to_lowercase()).unwrap_or_default();
        let admits = |pattern: &String| match pattern.strip_prefix('*') {
            Some(ending) => domain.ends_with(ending),
            None => *pattern == domain,
        };
        !self.0.iter().any(admits)
    }
}

fn parse_domain(text: &str) -> Result<String, String> {
    let domain = text.trim_start_matches('@').to_lowercase();
    let is_label = |label: &str| !label.is_empty() && label.chars().all(|c| c.is_alphanumeric() || c == '-');
    let parent = domain.strip_prefix("*.").unwrap_or(&domain);
    if !parent.split('.').all(is_label) {
        return Err("must be a domain such as \"example.com\", or \"*.example.com\" for its subdomains".to_owned());
    }
    Ok(domain)
}

impl Definition for AllowedDomains {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.list(parse_domain)?.map(Self))
    }

    fn recommended() -> Option<Self> {
        None
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "People from outside your domains",
            why: "You cannot close an account in another domain when its holder leaves, nor set how they sign in.",
            fix: "Invite them under an address of yours and remove this one, or add an exception with an end date.",
            controls: [&["CC6.2"], &["A.5.16", "A.5.18"], &["8.2.4", "8.2.7"]],
        }
    }
}

impl PersonRule for AllowedDomains {
    fn objection(&self, _: &RuleContext, person: &Entry) -> Option<String> {
        self.is_outsider(&person.name).then(|| "is outside the allowed domains".to_owned())
    }
}

impl Check for AllowedDomains {
    fn limit(&self) -> String {
        self.0.join(", ")
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        people::depends_on(kind)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        people::in_project(self, inspection, project);
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        people::in_organization(self, inspection);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn domains_match_whole() {
        let allowed = super::AllowedDomains(vec!["example.com".to_owned(), "*.example.org".to_owned()]);
        for inside in ["a@example.com", "a@EXAMPLE.Com", "a@x.y.example.org"] {
            assert!(!allowed.is_outsider(inside), "{inside}");
        }
        for outside in [
            "a@notexample.com",
            "a@sub.example.com",
            "a@example.com.evil.test",
            "example.com@evil.test",
            "a@example.org",
            "a@notexample.org",
            "example.com",
        ] {
            assert!(allowed.is_outsider(outside), "{outside}");
        }
    }
}
