//! Nobody has access or an invitation under an address at a well-known free mail service.

use super::people::{self, PersonRule};
use super::{Advice, Check, Definition, Inspection, Key, RuleContext};
use crate::model::{Entry, ListingKind, ScopeSnapshot, Subject};

const DOMAINS: &[&str] = &[
    "126.com",
    "163.com",
    "aol.com",
    "daum.net",
    "duck.com",
    "fastmail.com",
    "gmail.com",
    "googlemail.com",
    "hey.com",
    "icloud.com",
    "libero.it",
    "mac.com",
    "mail.com",
    "mail.ru",
    "me.com",
    "msn.com",
    "naver.com",
    "orange.fr",
    "pm.me",
    "proton.me",
    "protonmail.ch",
    "protonmail.com",
    "qq.com",
    "rediffmail.com",
    "rocketmail.com",
    "t-online.de",
    "tuta.com",
    "tuta.io",
    "tutanota.com",
    "web.de",
    "ymail.com",
    "zoho.com",
    "zohomail.com",
];
/// These services have a domain in many countries.
const BRANDS: [&str; 6] = ["gmx", "hotmail", "live", "outlook", "yahoo", "yandex"];

#[derive(Clone, Debug, PartialEq)]
pub struct ForbidPersonalEmail;

impl Definition for ForbidPersonalEmail {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok((key.flag()? == Some(true)).then_some(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self)
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "People who sign in with a personal address",
            why: "You cannot close a personal mailbox when its holder leaves, and whoever takes it over can reset \
                  the Atlas password.",
            fix: "Invite them under a work address, and remove this one from the organization.",
            controls: [&["CC6.2"], &["A.5.16"], &["8.2.4", "8.2.5"]],
        }
    }
}

fn is_personal(address: &str) -> bool {
    let domain = address.rsplit('@').next().unwrap_or_default().to_lowercase();
    let is_a_brand = match Vec::from_iter(domain.split('.'))[..] {
        [brand, "com" | "net"] => BRANDS.contains(&brand),
        [brand, country] | [brand, "co" | "com", country] => BRANDS.contains(&brand) && country.len() == 2,
        _ => false,
    };
    is_a_brand || DOMAINS.contains(&domain.as_str())
}

impl PersonRule for ForbidPersonalEmail {
    fn objection(&self, _: &RuleContext, person: &Entry) -> Option<String> {
        is_personal(&person.name).then(|| "uses a personal address".to_owned())
    }
}

impl Check for ForbidPersonalEmail {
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
    fn only_the_services_own_domains_are_personal() {
        for personal in ["a@GMail.com", "a@yahoo.co.uk", "a@hotmail.fr", "a@gmx.net", "a@qq.com"] {
            assert!(super::is_personal(personal), "{personal}");
        }
        for other in ["gmail.com@example.com", "a@live.example.com", "a@notgmail.com", "a@outlook.example"] {
            assert!(!super::is_personal(other), "{other}");
        }
    }
}
