//! The `getrandom` crate and the standard library look the function up at run time, so the
//! simulator's own must be among the executable's dynamic symbols.

fn main() {
    println!("cargo:rustc-link-arg=-Wl,--export-dynamic-symbol=getrandom");
}
