//! Replaces the C library's clocks and randomness on the simulation's thread.
//!
//! That covers the lease clock, the standard clocks, `HashMap` order, and the generators inside
//! openraft and chitchat. Any other thread gets the real ones.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::time::Duration;

use libc::{c_int, c_uint, c_void, clockid_t, size_t, ssize_t, timespec};
use xxhash_rust::xxh3::xxh3_64_with_seed;

thread_local! {
    static CLOCK: Cell<Option<Duration>> = const { Cell::new(None) };
    /// The seed, and how many bytes have been drawn.
    static RANDOM: Cell<Option<(u64, u64)>> = const { Cell::new(None) };
}

pub fn install(seed: u64) {
    RANDOM.set(Some((seed, 0)));
    set_clock(Duration::ZERO);
}

/// Sets what every clock reads.
pub fn set_clock(time: Duration) {
    CLOCK.set(Some(time));
}

/// # Safety
/// As for the C library's: `time` must be valid for writes.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
    let Some(now) = CLOCK.get() else {
        // SAFETY: the arguments are the caller's, passed to the call that this one stands for.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) as c_int };
    };
    // SAFETY: the caller promises that `time` is valid for writes.
    unsafe {
        time.write(timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() })
    };
    0
}

/// # Safety
/// As for the C library's: `buffer` must be valid for writes of `length` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: size_t, flags: c_uint) -> ssize_t {
    let Some((seed, drawn)) = RANDOM.get() else {
        // SAFETY: the arguments are the caller's, passed to the call that this one stands for.
        return unsafe { libc::syscall(libc::SYS_getrandom, buffer, length, flags) as ssize_t };
    };
    for index in 0..length {
        let byte = xxh3_64_with_seed(&(drawn + index as u64).to_le_bytes(), seed) as u8;
        // SAFETY: `index` is below `length`, for which the caller vouches.
        unsafe { buffer.cast::<u8>().add(index).write(byte) };
    }
    RANDOM.set(Some((seed, drawn + length as u64)));
    length as ssize_t
}
