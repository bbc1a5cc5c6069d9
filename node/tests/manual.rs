//! The manual stays true to the code.

use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(root().join(path)).unwrap()
}

#[test]
fn every_page_with_a_rust_snippet_is_a_doctest() {
    let docs = std::fs::read_dir(root().join("docs")).unwrap();
    let pages = docs.map(|entry| Path::new("docs").join(entry.unwrap().file_name()));
    let pages = pages.chain([PathBuf::from("README.md")]);
    let has_rust =
        |page: &PathBuf| page.extension() == Some("md".as_ref()) && read(page).contains("```rust");
    let pages: Vec<_> = pages.filter(has_rust).collect();
    assert!(pages.contains(&"docs/client.md".into()));
    for page in pages {
        let line = format!("include_str!(\"../../{}\")", page.display());
        assert!(read("node/src/lib.rs").contains(&line), "add {line} to node/src/lib.rs");
    }
}

#[test]
fn every_file_that_the_architecture_names_exists() {
    let page = read("docs/architecture.md");
    let quoted = page.split('`').skip(1).step_by(2);
    let is_path = |text: &&str| {
        text.contains('/') && !text.contains([' ', '\n']) && !text.starts_with("DATA_DIR")
    };
    let paths: Vec<_> = quoted.filter(is_path).collect();
    assert!(paths.contains(&"write/mod.rs"));
    for path in paths {
        assert!(
            ["", "node/src"].iter().any(|base| root().join(base).join(path).exists()),
            "{path}"
        );
    }
}
