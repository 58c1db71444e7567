//! No files of a driver, or of a crate that the drivers share, import each other in a ring.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

const CRATES: [&str; 11] = [
    "dialect", "diesel", "durable", "mysql", "outbox", "pool", "postgres", "sea-orm", "sqlite",
    "sqlx", "web",
];

/// A file or a folder, by its module's name.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// The code of a file, or of all files in a folder, without comments and unit tests.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| code(&entry.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

/// Some folders hold only SQL.
fn has_rust(path: &Path) -> bool {
    match fs::read_dir(path) {
        Ok(mut entries) => entries.any(|entry| has_rust(&entry.unwrap().path())),
        Err(_) => path.extension().is_some_and(|it| it == "rs"),
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The names that follow `prefix`, alone or in braces.
fn named<'a>(code: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => words(list.split(';').next().unwrap()).collect(),
        None => Vec::from_iter(words(rest).next()),
    })
}

/// What the modules in `folder` import from each other, directly or through their parent's
/// re-exports.
fn graph(folder: &Path, parent: &Path, prefix: &str) -> Graph {
    let (parent_code, mut owners) = (code(parent), BTreeMap::new());
    for export in parent_code.split("use ").skip(1) {
        let mut path = words(export.split(';').next().unwrap()).filter(|word| *word != "self");
        let module = path.next().unwrap();
        owners.extend(path.map(|item| (item, module)));
    }
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let module = |path: std::path::PathBuf| {
        let (name, code) = (path.file_stem().unwrap().to_str().unwrap().to_owned(), code(&path));
        let imports = named(&code, prefix).map(|it| owners.get(it).unwrap_or(&it).to_string());
        let imports = imports.filter(|import| *import != name).collect();
        (name, imports)
    };
    paths.filter(|path| path != parent).map(module).collect()
}

fn check(folder: &Path, parent: &Path, prefix: &str) {
    let mut left = graph(folder, parent, prefix);
    assert!(!left.is_empty());
    let is_leaf = |left: &Graph, name: &String| left[name].iter().all(|it| !left.contains_key(it));
    while let Some(leaf) = left.keys().find(|name| is_leaf(&left, name)).cloned() {
        left.remove(&leaf);
    }
    assert!(left.is_empty(), "in {folder:?}: {left:#?}");
    for inner in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if inner.is_dir() && has_rust(&inner) {
            let parent = Some(inner.join("mod.rs")).filter(|it| it.exists());
            check(&inner, &parent.unwrap_or(inner.with_extension("rs")), "super::");
        }
    }
}

#[test]
fn imports_run_one_way() {
    for name in CRATES {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../txscope-{name}/src"));
        check(&source, &source.join("lib.rs"), "crate::");
    }
}
