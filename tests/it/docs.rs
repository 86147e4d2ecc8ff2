//! The docs against the source.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::in_repository;

fn read_all(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| read_all(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap_or_default(),
    }
}

/// Each Markdown file with its text.
pub fn pages() -> Vec<(PathBuf, String)> {
    let files = ["", "docs", "docs/guides"].into_iter().flat_map(|folder| fs::read_dir(in_repository(folder)).unwrap());
    let pages = files.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some_and(|it| it == "md"));
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    for (page, text) in pages() {
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_it = || read_all(&target).lines().any(|line| line.starts_with('#') && anchor(line) == heading);
            assert!(target.exists() && (heading.is_empty() || has_it()), "{link} in {page:?}");
        }
    }
}

#[test]
fn a_word_of_our_own_is_explained_or_linked_where_a_page_first_uses_it() {
    for (page, text) in pages().into_iter().filter(|(page, _)| !page.ends_with("terms.md")) {
        let prose = text.split('`').step_by(2).collect::<String>().to_lowercase();
        for word in ["fast lane", "blind spot", "gap", "listing", "principal", "baseline"] {
            let starts_a_word = |at: &usize| !prose[..*at].ends_with(char::is_alphabetic);
            let before = prose.match_indices(word).map(|(at, _)| at).find(starts_a_word).map(|at| &prose[..at]);
            assert!(before.is_none_or(|before| before.ends_with(['[', '*'])), "{word} in {page:?}");
        }
    }
}

fn quoted(text: &str) -> Vec<&str> {
    text.split('`').skip(1).step_by(2).collect()
}

#[test]
fn imports_run_one_way() {
    let table = include_str!("../../docs/architecture.md").lines().filter(|line| line.starts_with("| `"));
    let rows: Vec<Vec<&str>> = table.map(|line| line.split('|').collect()).collect();
    let modules: Vec<&str> = rows.iter().flat_map(|row| quoted(row[1])).collect();
    assert_eq!(modules.len(), include_str!("../../src/lib.rs").matches("mod ").count());
    for row in rows.iter().filter(|row| row[3].trim() != "anything") {
        for module in quoted(row[1]) {
            let source = read_all(&in_repository(&format!("src/{module}")))
                + &read_all(&in_repository(&format!("src/{module}.rs")));
            let grouped =
                source.split("use crate::{").skip(1).flat_map(|rest| rest.split('}').next().unwrap().split(", "));
            let used = source
                .split("crate::")
                .skip(1)
                .chain(grouped)
                .filter_map(|rest| rest.split(|c: char| !c.is_alphabetic()).next());
            for other in used.filter(|other| *other != module && modules.contains(other)) {
                assert!(quoted(row[3]).contains(&other), "{module} uses {other}");
            }
        }
    }
}

#[test]
fn troubleshooting_quotes_real_messages() {
    let source = read_all(&in_repository("src"));
    let headings = include_str!("../../docs/troubleshooting.md").lines().filter(|line| line.starts_with("### "));
    headings.flat_map(quoted).for_each(|message| assert!(source.contains(message), "{message}"));
}

#[test]
fn no_io_is_within_reach_of_a_decision() {
    let source = read_all(&in_repository("src/plan")) + &read_all(&in_repository("src/judge"));
    for forbidden in ["async ", "tokio", "Mutex", "Atomic", "now()", "std::fs", "std::env", "tracing"] {
        assert!(!source.contains(forbidden), "{forbidden}");
    }
}

/// What each file or folder of a module imports from its siblings. "mod" stands for the module's own file.
fn imports_within(folder: &Path, module: &str) -> BTreeMap<String, BTreeSet<String>> {
    let paths = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    let names = Vec::from_iter(paths.iter().map(|path| path.file_stem().unwrap().to_str().unwrap().to_owned()));
    let imports = |(path, name): (&PathBuf, &String)| {
        let own = fs::read_to_string(path).or_else(|_| fs::read_to_string(path.join("mod.rs"))).unwrap();
        let (all, absolute) = (read_all(path), format!("\nuse crate::{module}::"));
        let used = own.split("\nuse super::").skip(1).chain(all.split(&absolute).skip(1));
        let used = used.map(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap().to_owned());
        let used = used.map(|it| if names.contains(&it) { it } else { "mod".to_owned() });
        let used: BTreeSet<String> = if name == "mod" { names.iter().cloned().collect() } else { used.collect() };
        (name.clone(), &used - &[name.clone()].into())
    };
    paths.iter().zip(&names).map(imports).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let judge = ["judge", "judge::conditions", "judge::diff", "judge::events", "judge::feed"];
    for module in judge.into_iter().chain(["plan", "audit", "atlas", "config", "roster", "terraform"]) {
        let mut imports = imports_within(&in_repository(&format!("src/{}", module.replace("::", "/"))), module);
        while let Some((leaf, _)) = imports.iter().find(|(_, used)| used.iter().all(|it| !imports.contains_key(it))) {
            imports.remove(&leaf.clone());
        }
        assert!(imports.is_empty(), "in {module}: {imports:?}");
    }
}
