//! What the macros of `simulation.rs` and `simulation/switch.rs` are in a released binary: nothing.

/// A place where the simulator can stop a node.
#[macro_export]
macro_rules! point {
    ($point:ident) => {};
}

/// Whether the simulator has planted a bug.
#[macro_export]
macro_rules! planted {
    ($bug:ident) => {
        false
    };
}

/// Whether a test has switched off a safeguard.
#[macro_export]
macro_rules! switched_off {
    ($safeguard:ident) => {
        false
    };
}

/// A limit that the simulator can make small.
#[macro_export]
macro_rules! cramped {
    ($usual:expr, $small:expr) => {
        $usual
    };
}
