//! The `rowhouse` command.

mod cli;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The option that `MIMALLOC_PURGE_DELAY` sets, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// How soon freed pages go back to the kernel. With mimalloc's default of a second, a full cache that is turning
/// over has a third as much again resident.
const PURGE_DELAY_MILLIS: std::ffi::c_long = 10;

fn main() -> std::process::ExitCode {
    #[allow(unsafe_code, reason = "mimalloc's options have no safe interface")]
    // SAFETY: Options must not be set while other threads run, and none has been started.
    unsafe {
        libmimalloc_sys::mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MILLIS);
    }
    cli::main()
}
