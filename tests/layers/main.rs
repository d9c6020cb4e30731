//! Checks that imports point one way: a module uses only those that come before it in its list.
//!
//! A new module needs a place in a list. If no place passes, the code has a cycle: move what both
//! sides need into a module below them.

mod paths;

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use self::paths::Mention;

/// In a list, what the parent module defines itself. If it is not listed, it is above the rest.
const PARENT: &str = "self";

/// Each list starts at the bottom.
const ENGINE: &str = "runtime sys ids error faults heuristics format store index metadata node \
    view ledger branches parts namespace engine txn report check merge reclaim placing recovery \
    standalone cluster replica repair api internal fuzz";
const MOUNT: &str = "locks tuning output mounts heuristics processes instance callers merging \
    rewriting survey sql control fuse cli config daemon commands";
const CONTROL: &str =
    "self ioctl client access command ddl history optimize health overview service";
const FUSE: &str = "shared_files file_locks flags replies durations backlog polling metrics nodes \
    kernel_cache queue pending_closes anonymous retries routes open_files open_directories \
    system_files server requests adapter";

#[test]
fn the_engines_imports_point_one_way() {
    assert_layered("src", &[], ENGINE);
}

#[test]
fn the_binarys_imports_point_one_way() {
    assert_layered("mount/src", &[], MOUNT);
}

#[test]
fn the_imports_within_control_point_one_way() {
    assert_layered("mount/src", &["control"], CONTROL);
}

#[test]
fn the_imports_within_fuse_point_one_way() {
    assert_layered("mount/src", &["fuse"], FUSE);
}

/// A file's path from the crate's `src`, and its text.
type Source = (String, String);

fn assert_layered(directory: &str, parent: &[&str], order: &str) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(directory);
    let mut sources = read_sources(&root, &root);
    // The fuzzer of the log's entries is a test, and begins with a whole catalog.
    sources.retain(|(path, _)| path != "cluster/fuzz.rs");
    let found = violations(&sources, parent, order);
    assert!(found.is_empty(), "in {directory}:\n{}", found.join("\n"));
}

fn read_sources(root: &Path, path: &Path) -> Vec<Source> {
    if path.is_dir() {
        return path
            .read_dir()
            .unwrap()
            .flat_map(|it| read_sources(root, &it.unwrap().path()))
            .collect();
    }
    if path.extension().is_none_or(|it| it != "rs") {
        return Vec::new();
    }
    let name = path.strip_prefix(root).unwrap().to_str().unwrap();
    vec![(name.to_owned(), std::fs::read_to_string(path).unwrap())]
}

fn module_of(file: &str) -> Vec<String> {
    let mut module = Vec::from_iter(file.trim_end_matches(".rs").split('/').map(str::to_owned));
    if file == "lib.rs" || file == "main.rs" || file.ends_with("/mod.rs") {
        module.pop();
    }
    module
}

/// What is left of `path` below `parent`, if it is there at all.
fn below<'a>(path: &'a [String], parent: &[&str]) -> Option<&'a [String]> {
    path.split_at_checked(parent.len()).filter(|(start, _)| *start == parent).map(|(_, rest)| rest)
}

/// Each way in which the children of `parent` break `order`.
fn violations(sources: &[Source], parent: &[&str], order: &str) -> Vec<String> {
    let mut children = BTreeSet::new();
    let mut mentions = Vec::new();
    for (file, text) in sources {
        let module = module_of(file);
        if let Some(rest) = below(&module, parent) {
            children.extend(rest.first().cloned());
            mentions.extend(paths::mentions(text, &module).into_iter().map(|it| (file, it)));
        }
    }
    assert!(!children.is_empty(), "{parent:?} has no modules");
    children
        .extend(mentions.iter().filter_map(|(_, it)| below(&it.from, parent)?.first().cloned()));

    // A name that the parent imports from a child counts as that child's.
    let is_reexport = |it: &Mention| it.from == parent && it.imported_as.is_some();
    let mut owners = HashMap::<_, _>::from_iter(children.iter().map(|it| (&**it, Some(&**it))));
    for (_, it) in mentions.iter().filter(|(_, it)| is_reexport(it)) {
        let child = below(&it.to, parent).and_then(|rest| children.get(rest.first()?));
        owners.entry(it.imported_as.as_ref().unwrap()).or_insert(child.map(String::as_str));
    }

    let rank = |name: &str| {
        let position = order.split_whitespace().position(|it| it == name);
        position.or((name == PARENT).then_some(usize::MAX))
    };
    let unlisted = children.iter().filter(|it| rank(it).is_none());
    let mut found = BTreeSet::from_iter(unlisted.map(|it| format!("`{it}` is not in the list")));
    for (file, it) in mentions.iter().filter(|(_, it)| !is_reexport(it)) {
        let from = below(&it.from, parent).unwrap().first().map_or(PARENT, String::as_str);
        let to = match below(&it.to, parent).map(|rest| rest.first().map_or("*", String::as_str)) {
            None => continue,
            Some("*") if from != PARENT => {
                found.insert(format!("{file}: `{from}` imports the whole of its parent"));
                continue;
            }
            Some(name) => owners.get(name).copied().unwrap_or(Some(PARENT)),
        };
        if let Some(to) = to.filter(|to| rank(from).zip(rank(to)).is_some_and(|(a, b)| a < b)) {
            found.insert(format!("{file}: `{from}` uses `{to}` in crate::{}", it.to.join("::")));
        }
    }
    Vec::from_iter(found)
}

/// The violations in a small crate, to which one file has been added.
fn with_file(file: &str, text: &str, parent: &[&str], order: &str) -> Vec<String> {
    let sources = [
        (
            "lib.rs",
            "mod high; mod low; pub use high::{Thing as Alias}; pub use uuid::Uuid; struct Own;",
        ),
        ("low/mod.rs", "pub struct Base;"),
        ("high/mod.rs", "use crate::low::Base; pub use two::Thing; struct Shared;"),
        ("high/two.rs", "use super::{Shared, one}; pub struct Thing;"),
        (file, text),
    ];
    violations(&sources.map(|(file, text)| (file.to_owned(), text.to_owned())), parent, order)
}

#[test]
fn an_upward_import_is_caught_however_it_is_written() {
    for text in [
        "use crate::high::Thing;",
        "pub(crate) use crate::high::Thing as Other;",
        "use crate::{low::Base, high::{Thing}};",
        "use {std::io, crate::high::Thing};",
        "use super::super::high::Thing;",
        "use super::{super::high::Thing, Base};",
        "mod tests { use super::super::super::high::Thing; }",
        "fn f() -> Vec<crate::high::Thing> {}",
        "enum E { A, B(crate::high::Thing) }",
        "fn f(thing: crate::high::Thing) {}",
        "fn f() { assert!(matches!(1, crate::high::Thing { .. })) }",
        "macro_rules! m { () => { $crate::high::Thing } }",
    ] {
        let expected = ["low/a.rs: `low` uses `high` in crate::high::Thing"];
        assert_eq!(with_file("low/a.rs", text, &[], "low high"), expected, "{text}");
    }
}

#[test]
fn the_root_is_no_way_around_the_order() {
    for (text, expected) in [
        ("use crate::Alias;", "low/a.rs: `low` uses `high` in crate::Alias"),
        ("use crate::Own;", "low/a.rs: `low` uses `self` in crate::Own"),
        ("use crate::*;", "low/a.rs: `low` imports the whole of its parent"),
        ("use crate as root;", "low/a.rs: `low` imports the whole of its parent"),
    ] {
        assert_eq!(with_file("low/a.rs", text, &[], "low high"), [expected], "{text}");
    }
}

#[test]
fn what_only_looks_like_an_upward_import_passes() {
    let text = r#"
        //! See [`crate::high`].
        use super::*; // not crate::high
        use crate::Uuid;
        pub(crate) const TEXT: &str = "crate::high";
        pub(super) fn f(self) { other::high::f(); let high = 1; }
        mod tests { use super::super::high; }
    "#;
    assert_eq!(with_file("low/a.rs", text, &[], "low high"), [""; 0]);
}

#[test]
fn a_module_that_is_not_listed_is_caught() {
    assert_eq!(with_file("new.rs", "", &[], "low high"), ["`new` is not in the list"]);
}

#[test]
fn a_cycle_among_submodules_is_caught() {
    let check = |text, order| with_file("high/one.rs", text, &["high"], order);
    assert_eq!(check("use super::Shared;", "self one two"), [""; 0]);
    assert_eq!(
        check("use super::Thing;", "self one two"),
        ["high/one.rs: `one` uses `two` in crate::high::Thing"]
    );
    assert_eq!(
        check("use super::Thing;", "self two one"),
        ["high/two.rs: `two` uses `one` in crate::high::one"]
    );
    let check_parent = |text| with_file("high.rs", text, &["high"], "self two");
    assert_eq!(check_parent("enum Outcome { Thing }"), [""; 0]);
    assert_eq!(
        check_parent("enum Outcome { Done(Thing) }"),
        ["high.rs: `self` uses `two` in crate::high::Thing"]
    );
}
