//! Assertions that a released binary leaves out.

/// Whether [`invariant!`](crate::invariant!) checks anything. It does in tests, and in the
/// simulator however that is optimised.
pub const ARE_CHECKED: bool = cfg!(any(debug_assertions, feature = "simulation"));

/// As `debug_assert!`, for something that the promises rest on.
#[macro_export]
macro_rules! invariant {
    ($($assertion:tt)+) => {
        if $crate::invariant::ARE_CHECKED {
            assert!($($assertion)+);
        }
    };
}
