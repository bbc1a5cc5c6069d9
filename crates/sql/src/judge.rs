//! Decides from a query's shape, and from what its names mean, whether it can be cached.
//!
//! This is the first judgement of every query, and the only one of a query that sets answer. For one
//! whose result is to be kept, the `footprint` crate takes a closer look.
//!
//! A query is cacheable here only if nothing but its tables and the definitions can change its
//! answer. Two questions are asked, in this order:
//!
//! 1. Could it have an effect? A `SELECT` can write through a function, a view, an operator or a
//!    cast. If it were taken for a read, its reply would not wait for the caches, and the session's
//!    next query could miss what it wrote.
//! 2. Could its answer change while the rows do not, or is it one that the role may not see? The
//!    time, a setting outside the environment, and a table that is not streamed are such
//!    objections.
//!
//! No types are inferred, so it is not known which overload a call means, and every overload must
//! pass. Doubt always leads to the more careful verdict, which costs only a trip to PostgreSQL.

use rowhouse_types::resolution::{Attribute, Function, Relation, Resolution, Volatility};

use crate::Shape;
use crate::names::{Cast, Source};
use crate::types::Type;

/// Built-in functions that are stable only because they follow settings in the [`crate::Environment`].
const SETTLED_FUNCTIONS: &[&str] = &[
    "array_to_json",
    "array_to_string",
    "concat",
    "concat_ws",
    "convert",
    "convert_from",
    "convert_to",
    "date",
    "date_part",
    "date_trunc",
    "extract",
    "format",
    "generate_series",
    "json_agg",
    "json_build_array",
    "json_build_object",
    "json_object_agg",
    "jsonb_agg",
    "jsonb_build_array",
    "jsonb_build_object",
    "jsonb_object_agg",
    "length",
    "make_timestamptz",
    "money",
    "numeric",
    "overlaps",
    "phraseto_tsquery",
    "plainto_tsquery",
    "quote_literal",
    "quote_nullable",
    "row_to_json",
    "time",
    "timestamp",
    "timestamptz",
    "timezone",
    "to_char",
    "to_date",
    "to_json",
    "to_jsonb",
    "to_number",
    "to_timestamp",
    "to_tsquery",
    "to_tsvector",
    "ts_headline",
    "websearch_to_tsquery",
];

/// Built-in functions that are volatile, but change no table and no setting. Those that take an
/// advisory lock are left out: whoever gets one must see what its last holder wrote, acknowledged or not.
const HARMLESS_FUNCTIONS: &[&str] = &[
    "clock_timestamp",
    "currval",
    "gen_random_uuid",
    "lastval",
    "nextval",
    "pg_advisory_unlock",
    "pg_is_in_recovery",
    "pg_relation_size",
    "pg_sleep",
    "pg_total_relation_size",
    "random",
    "setval",
    "timeofday",
];

/// Stable built-in functions that run a query of their caller's making.
const QUERYING_PREFIXES: [&str; 3] = ["table_to_xml", "schema_to_xml", "database_to_xml"];

/// Converting text to these types, or to their arrays, reads `now` and `today` as the current time.
const TIME_TYPES: &[&str] = &[
    "date",
    "datemultirange",
    "daterange",
    "time",
    "timestamp",
    "timestamptz",
    "tsmultirange",
    "tsrange",
    "tstzmultirange",
    "tstzrange",
];

/// What may be done with a query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// Its answer depends on its tables, its arguments and the environment, and on nothing else.
    Cacheable,
    /// It must be passed on, for this reason, but it changes nothing.
    Reads(String),
    /// It does just what a `SET` does.
    Sets,
    /// It must be passed on, for this reason, and treated as a write.
    MayWrite(String),
}

impl Verdict {
    /// Why the query must be passed on, unless its tree shows otherwise.
    pub fn reason(&self) -> Option<&str> {
        if let Self::Reads(reason) | Self::MayWrite(reason) = self { Some(reason) } else { None }
    }
}

/// Judges a shape of [`crate::Kind::Query`].
pub fn judge(shape: &Shape, resolution: &Resolution) -> Verdict {
    // `t.version` is a column, though it could be a call of `version`.
    let is_column = |name: &str| {
        resolution.relations.iter().flat_map(|it| &it.columns).any(|it| it.name == name)
    };
    let is_called = |it: &&Function| {
        !it.is_built_in
            || shape.called.contains(&it.name)
            || !(is_column(&it.name) || shape.labels.contains(&it.name))
    };
    let functions: Vec<_> = resolution.functions.iter().filter(is_called).collect();
    let are_built_in = functions.iter().all(|function| function.is_built_in);
    if !shape.assignments.is_empty() && are_built_in && effect(&[], resolution).is_none() {
        return Verdict::Sets;
    }
    match effect(&functions, resolution) {
        Some(reason) => Verdict::MayWrite(reason),
        None => objection(shape, &functions, resolution).map_or(Verdict::Cacheable, Verdict::Reads),
    }
}

/// Whether PostgreSQL's tree of a query could show it to be cacheable, whatever its verdict. The tree
/// shows what is behind a view, a policy or a user's function, and where the time is used.
pub fn is_worth_parsing(shape: &Shape, resolution: &Resolution) -> bool {
    let is_volatile = |function: &Function| {
        function.is_built_in
            && function.volatility == Volatility::Volatile
            && shape.called.contains(&function.name)
    };
    let is_followed =
        |it: &Relation| it.is_streamable || it.is_view && !it.name.parts().0.starts_with("pg_");
    let has_source = !resolution.relations.is_empty()
        || resolution.functions.iter().any(|function| !function.is_native);
    has_source
        && !resolution.functions.iter().any(is_volatile)
        && resolution.relations.iter().all(is_followed)
}

/// Whether a built-in function with this name is stable only because it follows the settings in an
/// [`crate::Environment`].
pub fn is_settled(name: &str) -> bool {
    SETTLED_FUNCTIONS.contains(&name)
}

/// Why the query may write, if it may.
fn effect(functions: &[&Function], resolution: &Resolution) -> Option<String> {
    let may_write = |function: &&Function| match function.volatility {
        _ if !function.is_native => true,
        Volatility::Volatile => !is_among(function, HARMLESS_FUNCTIONS),
        _ => QUERYING_PREFIXES.iter().any(|prefix| function.name.starts_with(prefix)),
    };
    let call = functions.iter().copied().find(may_write).map(|it| format!("it calls {}", it.name));
    let relation = resolution.relations.iter().find(|relation| relation.runs_user_code);
    let relation = relation.map(|it| format!("reading {} runs a user's function", it.name));
    let other = resolution.user_code.as_ref().map(|code| format!("it may use {code}"));
    let cast = resolution.user_type.as_ref().map(|name| format!("it converts a value to {name}"));
    call.or(relation).or(other).or(cast).map(|cause| format!("{cause}, which may write"))
}

/// Why a query that writes nothing still cannot be cached, if it cannot.
fn objection(shape: &Shape, functions: &[&Function], resolution: &Resolution) -> Option<String> {
    let is_unsettled = |function: &&Function| match function.volatility {
        Volatility::Immutable => false,
        Volatility::Stable => !is_among(function, SETTLED_FUNCTIONS),
        Volatility::Volatile => true,
    };
    if let Some(function) = functions.iter().copied().find(is_unsettled) {
        return Some(format!(
            "it calls {}, whose result can change while the rows do not",
            function.name
        ));
    }
    if let Some(name) = &resolution.stable_operator {
        return Some(format!(
            "it may use an extension's operator {name}, which may follow a setting"
        ));
    }
    let is_used = |column: &&Attribute| shape.has_star || shape.mentions(&column.name);
    for relation in &resolution.relations {
        if let Some(obstacle) = &relation.obstacle {
            return Some(format!("{} {obstacle}", relation.name));
        }
        let is_any_readable = relation.columns.iter().any(|column| column.is_readable);
        if !is_any_readable
            || relation.columns.iter().filter(is_used).any(|column| !column.is_readable)
        {
            return Some(format!("the role may not read all that it names of {}", relation.name));
        }
    }
    let no_table = resolution.relations.is_empty().then(|| "it reads no table".to_owned());
    shape.objection.clone().or_else(|| dependence_on_time(shape, resolution)).or(no_table)
}

/// Why the answer may depend on the current time, if it may. A literal such as `'now'` is not part
/// of the shape, so it is looked for at each execution instead.
fn dependence_on_time(shape: &Shape, resolution: &Resolution) -> Option<String> {
    let columns = || resolution.relations.iter().flat_map(|relation| &relation.columns);
    // The offset of a time with no date is that of today.
    let names_one = |type_name| {
        columns().any(|it| it.type_name.starts_with(type_name) && shape.mentions(&it.name))
    };
    let has_time = names_one("time without time zone")
        || shape.casts.iter().any(|cast| matches!(&*cast.to, "time" | "_time" | "make_time"));
    if names_one("time with time zone")
        || ["timetz", "_timetz"].iter().any(|word| shape.mentions(word))
        || has_time && ["zone", "timezone", "local"].iter().any(|word| shape.mentions(word))
    {
        return Some(
            "it may use a time with a zone and no date, which depends on today's".to_owned(),
        );
    }
    let is_time = |name: &str| {
        let mut named = columns().filter(|column| column.name == name).map(Type::of).peekable();
        named.peek().is_some() && named.all(Type::is_time) && shape.is_flat
    };
    let may_be_text = |cast: &&Cast| match &cast.from {
        Source::Value => false,
        Source::Column(name) => !is_time(name),
        Source::Expression => true,
    };
    let cast = shape
        .casts
        .iter()
        .filter(|cast| TIME_TYPES.contains(&cast.to.trim_start_matches('_')))
        .find(may_be_text)?;
    Some(format!("it may convert text to {}, and text such as 'now' depends on the time", cast.to))
}

fn is_among(function: &Function, names: &[&str]) -> bool {
    function.is_built_in && names.contains(&&*function.name)
}
