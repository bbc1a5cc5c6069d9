//! `ops/layers` notices each way in which one folder can use another that is below it.

use std::process::Command;

/// Checks a crate of two folders, with this text in a file of the upper one.
fn passes(file: &str, text: &str) -> bool {
    let root = tempfile::tempdir().unwrap();
    let table = "//! | `upper` | First. |\n//! | `lower` | Second. |\n";
    for (file, text) in
        [("lib.rs", table), ("lower/mod.rs", "use crate::upper::Part;"), (file, text)]
    {
        let path = root.path().join(file);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../ops/layers");
    Command::new(script).arg(root.path()).output().unwrap().status.success()
}

#[test]
fn an_import_cycle_between_folders_fails_the_check() {
    assert!(passes(
        "upper/part.rs",
        "use super::Other;\nuse crate::upper::{a, b}; // crate::lower"
    ));
    for (file, text) in [
        ("upper/part.rs", "use crate::lower::Part;"),
        ("upper/part.rs", "use crate::{\n    upper::{a, b},\n    lower,\n};"),
        ("upper/part.rs", "fn f() { crate::lower::g() }"),
        ("upper/part.rs", "use super::super::lower;"),
        ("upper/mod.rs", "use super::lower;"),
        ("upper/part.rs", "use crate::ExportedFromLower;"),
        ("unlisted.rs", ""),
    ] {
        assert!(!passes(file, text), "{file}: {text}");
    }
}
