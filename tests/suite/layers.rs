//! Checks that the code respects the layers that docs/architecture.md defines.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const SIGNS_OF_IO: [&str; 14] = [
    "std::fs",
    "std::env",
    "std::process",
    "std::thread",
    "UdpSocket",
    "TcpStream",
    "UnixStream",
    "Instant::now",
    "SystemTime",
    "crate::sys",
    "crossbeam_channel",
    "threads::now",
    "threads::{",
    "threads;",
];

/// Returns the pieces of Markdown text that are between backticks.
fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

fn modules_section() -> String {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    page.split("\n## ").find(|section| section.starts_with("Modules")).unwrap().into()
}

/// Returns the path and the code of each file in a module, without tests and comments.
fn sources(module: &str) -> Vec<(PathBuf, String)> {
    let path = Path::new(ROOT).join("src").join(module);
    let mut pending = vec![path.with_extension("rs"), path];
    let mut sources = Vec::new();
    while let Some(path) = pending.pop() {
        let name = path.file_stem().unwrap().to_str().unwrap();
        if name.ends_with("tests") || name.starts_with("simulat") || !path.exists() {
            continue;
        } else if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code = code.filter(|line| !line.trim_start().starts_with("//"));
            sources.push((path, Vec::from_iter(code).join("\n")));
        }
    }
    assert!(!sources.is_empty(), "there is no module {module}");
    sources
}

#[test]
fn a_module_uses_only_modules_in_lower_rows_of_the_architecture_table() {
    let section = modules_section();
    let mut rows = BTreeMap::new();
    for (row, line) in section.lines().filter(|line| line.starts_with("| `")).skip(1).enumerate() {
        rows.extend(quoted(line.split('|').nth(1).unwrap()).map(|module| (module, row)));
    }
    let entries = Path::new(ROOT).join("src").read_dir().unwrap();
    let stems =
        entries.map(|entry| entry.unwrap().path().file_stem().unwrap().display().to_string());
    let modules: BTreeSet<_> = stems.filter(|stem| stem != "lib" && stem != "main").collect();
    assert_eq!(Vec::from_iter(rows.keys().copied()), Vec::from_iter(&modules));
    for (module, row) in &rows {
        for (path, code) in sources(module) {
            for rest in code.split("crate::").skip(1) {
                let used = rest
                    .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
                    .next()
                    .unwrap();
                let is_allowed = used == *module || rows.get(used).is_some_and(|other| other > row);
                assert!(is_allowed, "{} uses crate::{used}", path.display());
            }
        }
    }
}

#[test]
fn modules_that_are_documented_as_free_of_io_do_no_io() {
    let section = modules_section();
    let list = section.split("\n\n").find(|paragraph| paragraph.contains("do no I/O")).unwrap();
    assert!(quoted(list).count() >= 10);
    for (path, code) in quoted(list).flat_map(sources) {
        let sign = SIGNS_OF_IO.iter().find(|sign| code.contains(**sign));
        assert_eq!(sign, None, "in {}", path.display());
    }
}
