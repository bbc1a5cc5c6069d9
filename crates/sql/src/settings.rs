//! Which of PostgreSQL's settings can change an answer. One that is not listed here is taken to.

/// The settings whose effect is understood. A SQL session's value of each is part of its
/// environment.
pub(crate) const UNDERSTOOD: [&str; 21] = [
    "TimeZone",
    "DateStyle",
    "IntervalStyle",
    "extra_float_digits",
    "bytea_output",
    "client_encoding",
    "server_encoding",
    "transform_null_equals",
    "array_nulls",
    "standard_conforming_strings",
    "backslash_quote",
    "escape_string_warning",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "timezone_abbreviations",
    "default_text_search_config",
    "xmlbinary",
    "xmloption",
    "quote_all_identifiers",
    // It can hide a notice, which would have kept the result from being shared.
    "client_min_messages",
];

/// Those that leave the answer to a cacheable query as it is. A plan can change only what SQL leaves
/// open, such as the order of rows. A `*` stands for the rest of a name.
const HARMLESS: &[&str] = &[
    // The role, the search path and the isolation level are looked at by themselves.
    "role",
    "session_authorization",
    "search_path",
    "transaction_*",
    "default_transaction_*",
    // Plans, and the memory for them.
    "enable_*",
    "cpu_*",
    "geqo*",
    "jit*",
    "parallel_*",
    "min_parallel_*",
    "max_parallel_*",
    "constraint_exclusion",
    "cursor_tuple_fraction",
    "effective_cache_size",
    "effective_io_concurrency",
    "from_collapse_limit",
    "hash_mem_multiplier",
    "join_collapse_limit",
    "plan_cache_mode",
    "random_page_cost",
    "seq_page_cost",
    "synchronize_seqscans",
    "temp_buffers",
    "temp_file_limit",
    "temp_tablespaces",
    "work_mem",
    // Limits on time, and the connection's health.
    "client_connection_check_interval",
    "deadlock_timeout",
    "idle_*",
    "lock_timeout",
    "statement_timeout",
    "tcp_*",
    // Logs and statistics.
    "application_name",
    "auto_explain.*",
    "compute_query_id",
    "lc_messages",
    "log_*",
    "pg_stat_statements.*",
    "track_*",
    // Writes, definitions and upkeep.
    "check_function_bodies",
    "commit_*",
    "default_statistics_target",
    "default_table_access_method",
    "default_tablespace",
    "default_toast_compression",
    "gin_pending_list_limit",
    "maintenance_*",
    "password_encryption",
    "session_replication_role",
    "synchronous_commit",
    "vacuum_*",
    "wal_compression",
];

/// Whether a setting may change an answer in a way that is not understood.
pub(crate) fn is_unknown(name: &str) -> bool {
    let matches = |pattern: &&str| match pattern.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix),
        None => name == *pattern,
    };
    !UNDERSTOOD.contains(&name) && !HARMLESS.iter().any(matches)
}

#[cfg(test)]
mod tests {
    use super::is_unknown;

    #[test]
    fn a_setting_matters_unless_it_is_known_not_to() {
        let mattering = ["gin_fuzzy_search_limit", "hnsw.ef_search", "logical_anything", "roles"];
        assert!(mattering.into_iter().all(is_unknown));
        assert!(
            !["enable_seqscan", "role", "TimeZone", "log_statement"].into_iter().any(is_unknown)
        );
    }
}
