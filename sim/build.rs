//! Exports the simulator's `getrandom`, and lists the scenarios that are built in.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    // The `getrandom` crate and the standard library look the function up at run time, so it must
    // be among the executable's dynamic symbols.
    println!("cargo:rustc-link-arg=-Wl,--export-dynamic-symbol=getrandom");

    println!("cargo:rerun-if-changed=scenarios");
    let files = fs::read_dir(env::current_dir()?.join("scenarios"))?.map(|file| Ok(file?.path()));
    let mut paths = files.collect::<io::Result<Vec<PathBuf>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "toml"));
    paths.sort();
    let entry = |path: &PathBuf| {
        format!("({:?}, include_str!({path:?})),", path.file_stem().unwrap_or_default())
    };
    let list = Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("scenarios.rs");
    fs::write(list, format!("&[{}]", paths.iter().map(entry).collect::<String>()))
}
