//! The rights of further tokens.

use serde::{Deserialize, Serialize};

use crate::config::is_default;

/// A token with fewer rights than the cluster's own. It can never change the config or the members.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TokenConfig {
    /// The token's SHA-256, in hex. The token itself is stored nowhere.
    pub sha256: String,
    /// Whether it may only read.
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_only: bool,
    /// If given, it may use only these tables.
    pub tables: Option<Vec<String>>,
}
