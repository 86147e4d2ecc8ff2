//! Checks the manual's links and terms, and checks that the source code matches what the manual says about it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::in_repository;

/// The terms of docs/terms.md that a reader cannot be expected to know.
const PROJECT_TERMS: [&str; 6] = ["fast lane", "blind spot", "gap", "listing", "principal", "baseline"];

/// The modules whose files must not import each other in a cycle.
const ACYCLIC_MODULES: [&str; 11] = [
    "judge",
    "judge::conditions",
    "judge::diff",
    "judge::events",
    "judge::feed",
    "plan",
    "audit",
    "atlas",
    "config",
    "roster",
    "terraform",
];

/// The name that stands for a module's own `mod.rs` in an [`ImportGraph`].
const MODULE_ROOT: &str = "mod";

/// For each file or subdirectory of a module, the siblings that it imports.
type ImportGraph = BTreeMap<String, BTreeSet<String>>;

/// Returns the text of a file, or of all files under a directory. A path that does not exist has no text.
fn read_all(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| read_all(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap_or_default(),
    }
}

fn paths_in(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Returns the path and the text of each Markdown page.
pub fn pages() -> Vec<(PathBuf, String)> {
    let mut pages = Vec::new();
    for directory in ["", "docs", "docs/guides"] {
        for path in paths_in(&in_repository(directory)) {
            if path.extension().is_some_and(|extension| extension == "md") {
                let text = fs::read_to_string(&path).unwrap();
                pages.push((path, text));
            }
        }
    }
    pages
}

/// Returns the parts of `text` that are in backticks.
fn code_spans(text: &str) -> Vec<&str> {
    text.split('`').skip(1).step_by(2).collect()
}

/// Returns the text that follows each occurrence of `marker`, up to the next occurrence.
fn texts_after<'a>(text: &'a str, marker: &str) -> Vec<&'a str> {
    text.split(marker).skip(1).collect()
}

/// Returns the start of `text`, up to the first character for which `is_end` is true.
fn text_until(text: &str, is_end: impl Fn(char) -> bool) -> &str {
    text.split(is_end).next().unwrap()
}

/// Returns the URL fragment that links to a Markdown heading.
fn anchor_of(heading: &str) -> String {
    let title = heading.trim_start_matches(['#', ' ']).to_lowercase();
    title.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && c != '-', "")
}

fn has_anchor(page: &Path, anchor: &str) -> bool {
    read_all(page).lines().any(|line| line.starts_with('#') && anchor_of(line) == anchor)
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() {
    for (page, text) in pages() {
        for rest in texts_after(&text, "](") {
            let link = text_until(rest, |c| c == ')');
            if link.contains("://") {
                continue;
            }

            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{link} in {page:?}");
            assert!(anchor.is_empty() || has_anchor(&target, anchor), "{link} in {page:?}");
        }
    }
}

/// Returns the text before the first word that starts with `term`.
fn text_before_first_use<'a>(prose: &'a str, term: &str) -> Option<&'a str> {
    for (position, _) in prose.match_indices(term) {
        let before = &prose[..position];
        if !before.ends_with(char::is_alphabetic) {
            return Some(before);
        }
    }
    None
}

/// The first use of a term must start a link, or be emphasized because the sentence defines it.
#[test]
fn a_project_term_is_defined_or_linked_where_a_page_first_uses_it() {
    for (page, text) in pages() {
        if page.ends_with("terms.md") {
            continue;
        }

        let without_code: String = text.split('`').step_by(2).collect();
        let prose = without_code.to_lowercase();
        for term in PROJECT_TERMS {
            if let Some(before) = text_before_first_use(&prose, term) {
                assert!(before.ends_with(['[', '*']), "{term} in {page:?}");
            }
        }
    }
}

/// One row of the table of modules in docs/architecture.md.
struct ModuleRow {
    modules: Vec<&'static str>,
    /// The modules that these may import, or `None` if they may import anything.
    allowed_imports: Option<Vec<&'static str>>,
}

fn module_table() -> Vec<ModuleRow> {
    let mut rows = Vec::new();
    for line in include_str!("../../docs/architecture.md").lines() {
        if !line.starts_with("| `") {
            continue;
        }

        let cells: Vec<&str> = line.split('|').collect();
        let may_use = cells[3].trim();
        let allowed_imports = if may_use == "anything" { None } else { Some(code_spans(may_use)) };
        rows.push(ModuleRow { modules: code_spans(cells[1]), allowed_imports });
    }
    rows
}

/// Returns the source of a top-level module, whether it is a directory or a single file.
fn module_source(module: &str) -> String {
    let directory = in_repository(&format!("src/{module}"));
    let file = in_repository(&format!("src/{module}.rs"));
    read_all(&directory) + &read_all(&file)
}

/// Returns the first segment of every `crate::` path in `source`, including those in `use crate::{a, b}`.
fn names_used_from_crate_root(source: &str) -> Vec<&str> {
    let mut paths = texts_after(source, "crate::");
    for rest in texts_after(source, "use crate::{") {
        let group = text_until(rest, |c| c == '}');
        paths.extend(group.split(", "));
    }
    paths.into_iter().map(|path| text_until(path, |c| !c.is_alphabetic())).collect()
}

#[test]
fn imports_run_one_way() {
    let table = module_table();
    let all_modules: Vec<&str> = table.iter().flat_map(|row| &row.modules).copied().collect();
    let declared_count = include_str!("../../src/lib.rs").matches("mod ").count();
    assert_eq!(all_modules.len(), declared_count);

    for row in &table {
        let Some(allowed_imports) = &row.allowed_imports else { continue };
        for &module in &row.modules {
            let source = module_source(module);
            for imported in names_used_from_crate_root(&source) {
                if imported != module && all_modules.contains(&imported) {
                    assert!(allowed_imports.contains(&imported), "{module} uses {imported}");
                }
            }
        }
    }
}

#[test]
fn troubleshooting_quotes_real_messages() {
    let source = read_all(&in_repository("src"));
    let page = include_str!("../../docs/troubleshooting.md");
    for heading in page.lines().filter(|line| line.starts_with("### ")) {
        for message in code_spans(heading) {
            assert!(source.contains(message), "{message}");
        }
    }
}

#[test]
fn the_pure_modules_use_no_io_locks_or_clock() {
    let source = module_source("plan") + &module_source("judge");
    for forbidden in ["async ", "tokio", "Mutex", "Atomic", "now()", "std::fs", "std::env", "tracing"] {
        assert!(!source.contains(forbidden), "{forbidden}");
    }
}

fn file_stem(path: &Path) -> String {
    path.file_stem().unwrap().to_str().unwrap().to_owned()
}

/// Returns the siblings that the file or subdirectory at `path` imports from `module`, its parent. An imported name
/// that is not a sibling is an item of the parent's `mod.rs`.
fn imported_siblings(path: &Path, module: &str, siblings: &BTreeSet<String>) -> BTreeSet<String> {
    // In a subdirectory, `super` means `module` only in mod.rs. An absolute path can reach it from any file.
    let top_file = if path.is_dir() { path.join("mod.rs") } else { path.to_owned() };
    let top_source = fs::read_to_string(top_file).unwrap();
    let whole_source = read_all(path);
    let mut import_paths = texts_after(&top_source, "\nuse super::");
    import_paths.extend(texts_after(&whole_source, &format!("\nuse crate::{module}::")));

    let mut imported = BTreeSet::new();
    for import_path in import_paths {
        let name = text_until(import_path, |c| !c.is_alphanumeric() && c != '_');
        let sibling = if siblings.contains(name) { name } else { MODULE_ROOT };
        imported.insert(sibling.to_owned());
    }
    imported
}

fn import_graph(module: &str) -> ImportGraph {
    let directory = in_repository(&format!("src/{}", module.replace("::", "/")));
    let paths = paths_in(&directory);
    let siblings: BTreeSet<String> = paths.iter().map(|path| file_stem(path)).collect();

    let mut graph = ImportGraph::new();
    for path in &paths {
        let name = file_stem(path);
        // mod.rs declares all the other files, so it counts as importing them.
        let mut imported =
            if name == MODULE_ROOT { siblings.clone() } else { imported_siblings(path, module, &siblings) };
        imported.remove(&name);
        graph.insert(name, imported);
    }
    graph
}

/// Returns a file that imports none of the files that are left in `graph`.
fn find_leaf(graph: &ImportGraph) -> Option<String> {
    for (name, imported) in graph {
        if imported.iter().all(|sibling| !graph.contains_key(sibling)) {
            return Some(name.clone());
        }
    }
    None
}

#[test]
fn no_files_import_each_other_in_a_cycle() {
    for module in ACYCLIC_MODULES {
        // Removing leaves one by one empties the graph unless it has a cycle.
        let mut graph = import_graph(module);
        while let Some(leaf) = find_leaf(&graph) {
            graph.remove(&leaf);
        }
        assert!(graph.is_empty(), "in {module}: {graph:?}");
    }
}
