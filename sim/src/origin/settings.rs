//! Answers the query with which the SQL port asks a session for its role, search path and settings.

use std::collections::BTreeMap;

use rowhouse_sql::Environment;

/// The settings that decide whether a session may have hits. Any other is empty.
const DEFAULTS: [(&str, &str); 4] = [
    ("client_encoding", "UTF8"),
    ("server_encoding", "UTF8"),
    ("transaction_isolation", "read committed"),
    ("default_transaction_isolation", "read committed"),
];

/// The query's row, for a session with these settings of its own. Nothing else in the simulator
/// knows the query's shape. It goes by what each output mentions, so their order does not matter.
pub fn answer(settings: &BTreeMap<String, String>) -> Vec<String> {
    let setting = |name: &str| {
        let default = DEFAULTS.iter().find(|(known, _)| *known == name).map(|(_, value)| *value);
        settings.get(name).map(String::as_str).or(default).unwrap_or_default()
    };
    let cell = |output: &str| match output.trim().strip_prefix("pg_catalog.current_setting('") {
        Some(rest) => setting(rest.split('\'').next().unwrap_or_default()),
        None if output.trim() == "current_user" => setting("user"),
        None if output.contains("current_schemas") => "{pg_catalog,public}",
        None if output.contains("array(") => "{}",
        None => "",
    };
    let (mut depth, mut is_quoted) = (0, false);
    let ends_an_output = |character| {
        is_quoted ^= character == '\'';
        depth +=
            i32::from(character == '(' && !is_quoted) - i32::from(character == ')' && !is_quoted);
        character == ',' && depth == 0 && !is_quoted
    };
    let outputs = Environment::query().trim_start_matches("select ").split(ends_an_output);
    outputs.map(|output| cell(output).to_owned()).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_port_can_read_the_answer_and_finds_no_objection_to_caching() {
        let settings = [("user", "reader"), ("rowhouse.max_staleness", "0")];
        let cells = answer(&settings.map(|(name, value)| (name.into(), value.into())).into());
        let read = Environment::read(&cells.iter().map(String::as_str).collect::<Vec<_>>());
        let (environment, preferences) =
            read.expect("the probe has an output that is not simulated");
        assert_eq!(environment.role, "reader");
        assert_eq!(environment.search_path, ["pg_catalog", "public"]);
        assert_eq!(
            (preferences.objection, preferences.max_staleness),
            (None, Some(Duration::ZERO))
        );
    }
}
