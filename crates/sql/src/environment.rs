//! All that shapes a session's answers, besides its statements and the data.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use crate::settings::{UNDERSTOOD, is_unknown};
use crate::types::array_elements;

/// The settings that a session has from elsewhere than the server's configuration, as `name=value`, and
/// the bare names of the others that it could set. A reload of the configuration outdates the
/// definitions.
const OWN_SETTINGS: &str = "array(select case when source operator(pg_catalog.<>) all (\
    '{default,environment variable,configuration file,command line,override}') \
    then pg_catalog.concat(name, '=', setting) \
    when context operator(pg_catalog.=) any ('{user,superuser}') then name end from pg_catalog.pg_settings)";

/// The settings that make up a session's [`Preferences`].
const PREFERENCES: [&str; 6] = [
    "transaction_isolation",
    "default_transaction_isolation",
    "idle_session_timeout",
    "idle_in_transaction_session_timeout",
    "rowhouse.cache",
    "rowhouse.max_staleness",
];

/// How one session resolves names and spells values. Sessions with equal ones share results.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Environment {
    /// The role whose privileges count.
    pub role: String,
    /// The schemas that are searched, in order, but for the session's temporary one.
    pub search_path: Vec<String>,
    /// The value of each setting that is understood.
    settings: Vec<String>,
    /// The SQL session's own settings that are neither understood nor known to be harmless, each as
    /// `name=value`.
    unknown_settings: Vec<String>,
}

/// What is a session's own, and decides only whether it uses the cache.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Preferences {
    /// Why all of its queries are passed on, if they are.
    pub objection: Option<&'static str>,
    /// Whether what would be hits are passed on, and compared with the origin's answers.
    pub is_comparing: bool,
    /// A bound that is tighter than the cluster's.
    pub max_staleness: Option<Duration>,
    /// How long the origin lets it be silent, if that is less than an hour.
    pub idle_timeout: Option<Duration>,
    /// Its temporary tables and types, which hide others of the same names.
    pub temporary_names: Vec<String>,
    /// The names of all its settings that matter, for [`Environment::DIGEST_QUERY`].
    pub watched: Arc<str>,
}

impl Environment {
    /// Gives a text that is the same for two sessions only if their environments and preferences are. It
    /// takes a small part of the time of [`Environment::query`], which has PostgreSQL describe all of its
    /// hundreds of settings.
    ///
    /// Its parameters are a role, and [`Preferences::watched`] of a session with that role. It gives NULL
    /// for another role, which may not be allowed to read those, and if there may be temporary objects.
    pub const DIGEST_QUERY: &str = "select case when pg_catalog.nameeq(current_user, $1) \
        and pg_catalog.oideq(pg_catalog.pg_my_temp_schema(), '0') \
        then pg_catalog.concat(pg_catalog.current_schemas(true), array(\
        select pg_catalog.current_setting(pg_catalog.string_to_table($2, ','), true))) end";

    /// The query that [`Environment::read`] takes the row of. Every name in it has its schema, so
    /// that a session cannot forge the answer by its search path.
    pub fn query() -> &'static str {
        static SQL: LazyLock<String> = LazyLock::new(|| {
            let names = PREFERENCES.iter().chain(&UNDERSTOOD);
            let settings: Vec<_> =
                names.map(|name| format!("pg_catalog.current_setting('{name}', true)")).collect();
            format!(
                "select current_user, pg_catalog.current_schemas(true), \
                 case when pg_catalog.oidne(pg_catalog.pg_my_temp_schema(), '0') then array(\
                 select relname from pg_catalog.pg_class \
                 where pg_catalog.oideq(relnamespace, pg_catalog.pg_my_temp_schema()) \
                 union all select typname from pg_catalog.pg_type \
                 where pg_catalog.oideq(typnamespace, pg_catalog.pg_my_temp_schema())) else '{{}}' end, \
                 {}, {OWN_SETTINGS}",
                settings.join(", ")
            )
        });
        &SQL
    }

    /// Reads the cells of the row that [`Environment::query`] gives, with NULL as empty.
    pub fn read(cells: &[&str]) -> Option<(Self, Preferences)> {
        let ([role, search_path, temporary], cells) = cells.split_first_chunk()?;
        let (isolations, cells) = cells.split_first_chunk::<2>()?;
        let (timeouts, cells) = cells.split_first_chunk::<2>()?;
        let ([cache, staleness], cells) = cells.split_first_chunk()?;
        let (own_settings, settings) = cells.split_last()?;
        let names = |array| array_elements(array)?.into_iter().collect::<Option<Vec<_>>>();
        let mut search_path = names(search_path)?;
        search_path.retain(|schema| !schema.starts_with("pg_temp_"));
        let settings = Some(settings).filter(|settings| settings.len() == UNDERSTOOD.len())?;
        let settings = settings.iter().map(|setting| (*setting).to_owned()).collect();
        let mut unknown_settings: Vec<_> =
            array_elements(own_settings)?.into_iter().flatten().collect();
        unknown_settings.retain(|it| it.split('=').next().is_none_or(is_unknown));
        let unknown_names = unknown_settings.iter().filter_map(|it| it.split('=').next());
        let watched =
            Vec::from_iter(unknown_names.chain(PREFERENCES).chain(UNDERSTOOD)).join(",").into();
        unknown_settings.retain(|it| it.contains('='));
        let environment =
            Self { role: (*role).to_owned(), search_path, settings, unknown_settings };
        let (mode, max_staleness) = (read_mode(cache), read_duration(staleness));
        let objection = match () {
            () if mode == Some(Mode::Off) => Some("rowhouse.cache is off"),
            () if mode.is_none() || max_staleness.is_none() => {
                Some("a rowhouse setting has a value that cannot be read")
            }
            () if !isolations.iter().all(|level| level.starts_with("read ")) => {
                Some("the isolation level, or its default, is stricter than READ COMMITTED")
            }
            () if environment.get("transform_null_equals") == "on"
                || environment.get("array_nulls") == "off" =>
            {
                Some("transform_null_equals or array_nulls changes what statements mean")
            }
            () => None,
        };
        let (max_staleness, temporary_names) = (max_staleness.flatten(), names(temporary)?);
        let idle_timeout =
            timeouts.iter().filter_map(|it| read_duration(it)?).filter(|it| !it.is_zero()).min();
        Some((
            environment,
            Preferences {
                objection,
                is_comparing: mode == Some(Mode::Compare),
                max_staleness,
                idle_timeout,
                temporary_names,
                watched,
            },
        ))
    }

    /// What is wrong with `SET rowhouse.NAME = VALUE`, if anything.
    pub fn complaint(name: &str, value: &str) -> Option<&'static str> {
        match name {
            "cache" => read_mode(value).is_none().then_some("rowhouse.cache must be on, off or compare"),
            "max_staleness" => read_duration(value).is_none().then_some(
                "rowhouse.max_staleness must be a whole number of milliseconds, or a time such as '500ms' or '1s'",
            ),
            _ => Some("Rowhouse has no such setting; it has rowhouse.cache and rowhouse.max_staleness"),
        }
    }

    /// Whether only PostgreSQL can tell what this session's answers are.
    pub(crate) fn has_unknown_settings(&self) -> bool {
        !self.unknown_settings.is_empty()
    }

    /// Whether text travels as it is stored, in UTF-8.
    pub fn is_utf8(&self) -> bool {
        self.get("server_encoding") == "UTF8"
            && matches!(self.get("client_encoding"), "UTF8" | "SQL_ASCII")
    }

    /// Whether its time zone is UTC.
    pub fn is_utc(&self) -> bool {
        matches!(self.get("TimeZone"), "UTC" | "Etc/UTC" | "GMT" | "Etc/GMT")
    }

    pub(crate) fn spelling(&self) -> Spelling {
        let is_iso = self.get("DateStyle").starts_with("ISO");
        Spelling {
            dates: is_iso,
            zoned: is_iso && self.is_utc(),
            intervals: self.get("IntervalStyle") == "postgres",
            floats: matches!(self.get("extra_float_digits"), "1" | "2" | "3"),
            bytes: self.get("bytea_output") == "hex",
        }
    }

    fn get(&self, name: &str) -> &str {
        UNDERSTOOD
            .iter()
            .position(|setting| *setting == name)
            .map_or("", |index| &self.settings[index])
    }
}

/// For which types a session spells text as Rowhouse's own connections do.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Spelling {
    pub dates: bool,
    pub zoned: bool,
    pub intervals: bool,
    pub floats: bool,
    pub bytes: bool,
}

/// The values of `rowhouse.cache`.
#[derive(PartialEq)]
enum Mode {
    On,
    Off,
    Compare,
}

/// A setting that has been reset is empty.
fn read_mode(value: &str) -> Option<Mode> {
    match &*value.to_ascii_lowercase() {
        "" | "on" | "true" | "yes" | "1" => Some(Mode::On),
        "off" | "false" | "no" | "0" => Some(Mode::Off),
        "compare" => Some(Mode::Compare),
        _ => None,
    }
}

fn read_duration(value: &str) -> Option<Option<Duration>> {
    if value.is_empty() {
        return Some(None);
    }
    let (number, unit) = value.split_at(value.bytes().take_while(u8::is_ascii_digit).count());
    let unit_ms = match unit.trim() {
        "" | "ms" => 1,
        "s" => 1000,
        "min" => 60_000,
        _ => return None,
    };
    Some(Some(Duration::from_millis(u64::from(number.parse::<u32>().ok()?) * unit_ms)))
}
