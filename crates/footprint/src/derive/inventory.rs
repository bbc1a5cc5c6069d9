//! Finds the objects that a tree names, and checks that its answer can change only with its tables,
//! the session's environment, the time and custom settings.
//!
//! Only kinds of node that are listed here are accepted, so that whatever a later PostgreSQL adds is
//! passed on.

use rowhouse_sql::{is_settled, names_the_time};
use rowhouse_types::objects::{Body, Function, ObjectIds, Objects};
use rowhouse_types::resolution::Volatility;

use super::Refusal;
use super::constants::{self, NOW_FUNCTIONS, SETTING_FUNCTIONS};
use super::tree::{Node, Part, Tree, unreadable};

/// The kinds of node that need no check of their own. Version 14 has shorter names for some.
const PLAIN_TAGS: &str = "AGGREF ALIAS ARRAY ARRAYCOERCEEXPR ARRAYEXPR BOOLEANTEST BOOLEXPR CASE \
    CASEEXPR CASETESTEXPR CASEWHEN COALESCE COALESCEEXPR COLLATE COLLATEEXPR COMMONTABLEEXPR CONST \
    CONVERTROWTYPEEXPR CTECYCLECLAUSE CTESEARCHCLAUSE DISTINCTEXPR FIELDSELECT FROMEXPR FUNCEXPR \
    GROUPINGFUNC GROUPINGSET JOINEXPR JSONCONSTRUCTOREXPR JSONFORMAT JSONISPREDICATE JSONRETURNING \
    JSONVALUEEXPR MINMAX MINMAXEXPR NAMEDARGEXPR NULLIFEXPR NULLTEST OPEXPR PARAM RANGETBLFUNCTION \
    RANGETBLREF RELABELTYPE ROW ROWCOMPARE ROWCOMPAREEXPR ROWEXPR RTEPERMISSIONINFO \
    SCALARARRAYOPEXPR SETOPERATIONSTMT SORTGROUPCLAUSE SQLVALUEFUNCTION SUBLINK SUBSCRIPTINGREF \
    TARGETENTRY VAR WHEN WINDOWCLAUSE WINDOWFUNC";

const FUNCTION_FIELDS: [&str; 5] =
    ["funcid", "aggfnoid", "winfnoid", "startInRangeFunc", "endInRangeFunc"];
const OPERATOR_FIELDS: [&str; 4] = ["opno", "opnos", "eqop", "sortop"];
const TYPE_FIELDS: [&str; 6] =
    ["vartype", "consttype", "paramtype", "resulttype", "funcresulttype", "opresulttype"];

/// `regconfig` and `regdictionary` name only what the definitions cover.
const SEARCH_TYPES: [u32; 2] = [3734, 3769];

impl Tree {
    /// Adds the objects that it names.
    pub fn name_objects(&self, ids: &mut ObjectIds) {
        for node in self.0.descendants() {
            ids.tables.extend(table_of(node));
            ids.functions.extend(oids(node, &FUNCTION_FIELDS));
            ids.operators.extend(oids(node, &OPERATOR_FIELDS));
            ids.types.extend(oids(node, &TYPE_FIELDS));
            ids.settings.extend(constants::setting_name(node));
        }
    }

    /// Fails unless it only reads, and all that it depends on can be followed. The bodies of the SQL
    /// functions that it calls are to be checked too.
    pub fn check(&self, objects: &Objects) -> Result<(), Refusal> {
        self.0.descendants().try_for_each(|node| check(node, objects))
    }
}

/// A query that has the body of a SQL function as the second item in its `FROM`. Its parameters are
/// the function's arguments.
pub fn body_query(name: &str, body: &Body) -> String {
    let quote = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let named = (1..).zip(&body.arguments).filter(|(_, (_, name))| !name.is_empty());
    let named: Vec<_> = named.map(|(at, (_, name))| format!("${at} as {}", quote(name))).collect();
    let text = body.text.trim();
    let block = text.strip_prefix("BEGIN ATOMIC").and_then(|rest| rest.strip_suffix("END"));
    let text = block.unwrap_or(text).trim_end().trim_end_matches(';');
    let text = text.strip_prefix("RETURN ").map_or(text.to_owned(), |it| format!("select {it}"));
    format!("select from (select {}) {}, lateral ({text}\n) \" \"", named.join(", "), quote(name))
}

/// Up to version 15, the query of a view has entries for the view itself.
pub(super) fn table_of(node: &Node) -> Option<u32> {
    let is_table = node.word("rtekind") == "0" && node.word("relkind") != "v";
    node.number("relid").ok().filter(|_| is_table)
}

fn oids<'a>(node: &'a Node, fields: &'a [&str]) -> impl Iterator<Item = u32> {
    let parts = fields.iter().map(|name| node.get(name));
    let parts = parts.flat_map(|part| [part].into_iter().chain(part.elements()));
    let oid = |part: &Part| if let Part::Word(word) = part { word.parse().ok() } else { None };
    parts.filter_map(oid).filter(|oid| *oid != 0)
}

fn check(node: &Node, objects: &Objects) -> Result<(), Refusal> {
    let fail = |reason: String| Err(reason.into());
    let function = |oid| objects.functions.get(&oid).ok_or_else(unreadable);
    for oid in oids(node, &FUNCTION_FIELDS) {
        check_call(node, oid, function(oid)?, objects)?;
    }
    for oid in oids(node, &OPERATOR_FIELDS) {
        let operator = objects.operators.get(&oid).ok_or_else(unreadable)?;
        let Function { is_native, volatility, .. } = *function(operator.function)?;
        let is_settled = operator.is_built_in && volatility == Volatility::Stable;
        if operator.may_be_rough
            || !(is_native && volatility == Volatility::Immutable || is_settled)
        {
            return fail(format!(
                "it uses an extension's or a user's operator {}, which may follow a setting",
                operator.name
            ));
        }
    }
    for oid in oids(node, &TYPE_FIELDS).filter(|oid| !SEARCH_TYPES.contains(oid)) {
        let name = &objects.types.get(&oid).ok_or_else(unreadable)?.name;
        let bare = name.trim_start_matches('_');
        if bare == "timetz" || oid < 16384 && (bare.starts_with("reg") || bare == "aclitem") {
            return fail(format!(
                "it has a value of type {name}, whose meaning depends on today's date or on other objects"
            ));
        }
    }
    let type_in = |field| objects.types.get(&node.number(field)?).ok_or_else(unreadable);
    match &*node.tag {
        "QUERY" if node.word("commandType") != "1" || node.has("utilityStmt") => {
            fail("it writes".into())
        }
        "QUERY" if node.has("rowMarks") => fail("it locks rows".into()),
        "RANGETBLENTRY" if node.has("tablesample") => fail("it takes a sample".into()),
        "RANGETBLENTRY" => match table_of(node).and_then(|oid| objects.tables.get(&oid)) {
            Some(table) => {
                table.obstacle.iter().try_for_each(|it| fail(format!("{} {it}", table.name)))
            }
            None => Ok(()),
        },
        // A literal or a parameter that names the time is looked for at each execution.
        "COERCEVIAIO" => match (type_in("resulttype")?, node.node("arg")?) {
            (to, _) if to.has_checks => {
                fail(format!("it converts text to {}, by a user's rules", to.name))
            }
            (to, from) if to.has_time && !constants::is_timeless(from) => fail(format!(
                "it converts text to {}, and text such as 'now' depends on the time",
                to.name
            )),
            _ => Ok(()),
        },
        "PARAM" if node.word("paramkind") == "0" && type_in("paramtype")?.has_checks => {
            fail("one of its parameters is checked by a user's rules".into())
        }
        "QUERY" => Ok(()),
        tag if PLAIN_TAGS.split(' ').any(|plain| plain == tag) => Ok(()),
        tag => fail(format!("it has a {tag} in its tree, which is not followed")),
    }
}

fn check_call(
    node: &Node,
    oid: u32,
    function: &Function,
    objects: &Objects,
) -> Result<(), Refusal> {
    let Function { name, is_built_in, is_native, volatility, body } = function;
    let is_cast = matches!(node.word("funcformat"), "1" | "2");
    let is_known = match (body, volatility) {
        (Some(body), _) if !is_native => {
            let has_checks = objects.types.get(&body.result).is_none_or(|it| it.has_checks);
            !has_checks && !has_string_with_time(&body.text)
        }
        _ if SETTING_FUNCTIONS.contains(&oid) => {
            constants::setting_name(node).is_some_and(|it| objects.custom_settings.contains(&it))
        }
        (_, Volatility::Immutable) => *is_native,
        (_, Volatility::Stable) if *is_native && *is_built_in => {
            is_settled(name) || is_cast || NOW_FUNCTIONS.contains(&oid)
        }
        _ => false,
    };
    let refusal =
        || format!("it calls {name}, whose result can change while the rows do not").into();
    is_known.then_some(()).ok_or_else(refusal)
}

/// A body is parsed at each call, so its `'now'` moves, though in a tree it looks like a constant.
fn has_string_with_time(text: &str) -> bool {
    let without_calls = text.to_ascii_lowercase().replace("now()", "");
    text.contains('\\') || names_the_time(without_calls.as_bytes())
}
