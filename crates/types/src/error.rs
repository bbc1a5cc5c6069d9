//! The one error type, sorted by what the caller should do next.

use serde::{Deserialize, Serialize};

/// A result whose error is Rowhouse's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, and so what to do about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Fix the input: an unknown column, a value of the wrong type, a malformed name.
    Invalid,
    /// Fix the input: the origin has no such table.
    UnknownTable,
    /// The row to update does not exist. Nothing was written.
    NotFound,
    /// The origin refused a write, by a constraint or a trigger. Nothing was written.
    Rejected,
    /// The token is missing, wrong or too narrow, or the origin's role lacks a privilege.
    Denied,
    /// Fix the input: it is over a stated limit.
    TooLarge,
    /// Retry: another writer got there first. Nothing was written.
    Conflict,
    /// Retry later: the cluster or the origin did not answer in time. Nothing was written.
    Unavailable,
    /// The write may or may not have been committed. Read to find out.
    OutcomeUnknown,
    /// A fault in Rowhouse.
    Internal,
}

impl ErrorKind {
    /// The name that JSON output uses, such as `not_found`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::UnknownTable => "unknown_table",
            Self::NotFound => "not_found",
            Self::Rejected => "rejected",
            Self::Denied => "denied",
            Self::TooLarge => "too_large",
            Self::Conflict => "conflict",
            Self::Unavailable => "unavailable",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Internal => "internal",
        }
    }
}

/// A failure, with a message that names its cause and, where there is one, its remedy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The cause and the remedy, for people. Its wording may change between releases.
    pub fn message(&self) -> &str {
        &self.message
    }
}

/// Makes an [`Error`] from the name of its kind and a format string.
#[macro_export]
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorKind::$kind, format!($($message)+))
    };
}

/// The innermost error of a chain, which is the one that says what happened.
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
