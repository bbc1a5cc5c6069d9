//! Prints a tree of one of the workload's reads as PostgreSQL would, with just the fields that matter.
//!
//! The text is a sample, so its tokens have one space between them.

use std::collections::VecDeque;

use rowhouse_types::TableName;
use rowhouse_types::objects::{Function, ObjectIds, Objects, Operator, Type};
use rowhouse_types::resolution::Volatility;

use super::select::COLUMNS;
use super::tables::{BIGINT_OID, Tables};

/// The operators on two `bigint`s, and one function that stands for all of theirs.
const OPERATORS: [(&str, u32); 3] = [("=", 410), ("<>", 411), (">=", 415)];
const FUNCTION_OID: u32 = 467;

struct Printer<'a> {
    tables: &'a Tables,
    /// Each with its place in the text.
    tokens: VecDeque<(usize, &'a str)>,
}

pub fn print(text: &str, tables: &Tables) -> String {
    let place =
        |at: &mut usize, token| Some((std::mem::replace(at, *at + str::len(token) + 1), token));
    let mut printer =
        Printer { tables, tokens: text.split_terminator(' ').scan(0, place).collect() };
    let mut branches = vec![printer.select()];
    while printer.skip("union") && printer.skip("all") {
        branches.push(printer.select());
    }
    assert!(printer.tokens.is_empty(), "no simulated client says {text}");
    if let [only] = &branches[..] {
        return format!("({only})");
    }
    let entries: String =
        branches.iter().map(|it| format!("{{RANGETBLENTRY :rtekind 1 :subquery {it}}}")).collect();
    let outputs: Vec<_> = (1..=COLUMNS.len() + 1).map(variable).collect();
    let union = "{SETOPERATIONSTMT :larg {RANGETBLREF :rtindex 1} :rarg {RANGETBLREF :rtindex 2}}";
    format!("({})", query(&entries, &format!("{{FROMEXPR}} :setOperations {union}"), &outputs))
}

pub fn look_up(ids: &ObjectIds, tables: &Tables) -> Objects {
    let operator = |(name, oid): (&str, u32)| {
        let (name, sides) = (name.to_owned(), [BIGINT_OID; 2]);
        (
            oid,
            Operator {
                name,
                is_built_in: true,
                function: FUNCTION_OID,
                sides,
                may_be_rough: false,
            },
        )
    };
    let (name, volatility) = ("int8eq".to_owned(), Volatility::Immutable);
    let function = Function { name, is_built_in: true, is_native: true, volatility, body: None };
    Objects {
        tables: ids.tables.iter().map(|oid| (*oid, tables.object(*oid))).collect(),
        functions: [(FUNCTION_OID, function)].into(),
        operators: OPERATORS.map(operator).into(),
        types: [(BIGINT_OID, Type { name: "int8".into(), ..Type::default() })].into(),
        ..Objects::default()
    }
}

impl<'a> Printer<'a> {
    fn select(&mut self) -> String {
        let mut outputs = Vec::new();
        while self.skip("select") || self.skip(",") {
            outputs.push(self.value());
            _ = self.skip("::") && self.skip("bigint");
        }
        let (_, table, _) = (self.skip("from"), self.next().1, self.skip("where"));
        let table =
            self.tables.index_of(&TableName::new("public", table)).expect("it is the workload's");
        let mut conditions = self.condition();
        while self.skip("and") {
            conditions += &self.condition();
        }
        let relation = self.tables.relation(table);
        let entry = if relation.is_view {
            let constant = format!("{{CONST :consttype {BIGINT_OID} :location -1}}");
            let body = query("", "{FROMEXPR}", &vec![constant; COLUMNS.len()]);
            format!("{{RANGETBLENTRY :rtekind 1 :subquery {body}}}")
        } else {
            format!("{{RANGETBLENTRY :rtekind 0 :relid {} :relkind r}}", relation.oid)
        };
        let quals = format!("{{BOOLEXPR :boolop and :args ({conditions})}}");
        query(
            &entry,
            &format!("{{FROMEXPR :fromlist ({{RANGETBLREF :rtindex 1}}) :quals {quals}}}"),
            &outputs,
        )
    }

    fn condition(&mut self) -> String {
        let compare = |tag: &str, symbol, sides: String| {
            let (_, oid) =
                OPERATORS.iter().find(|it| it.0 == symbol).expect("the workload uses no other");
            format!("{{{tag} :opno {oid} :inputcollid 0 :args ({sides})}}")
        };
        let (left, symbol) = (self.value(), self.next().1);
        if !self.skip("(") {
            return compare("OPEXPR", symbol, left + &self.value());
        }
        let condition = if self.tokens[0].1 == "select" {
            let test = compare("OPEXPR", "=", left + "{PARAM :paramkind 2 :paramid 1}");
            format!("{{SUBLINK :subLinkType 2 :testexpr {test} :subselect {}}}", self.select())
        } else {
            let (first, _, second) = (self.value(), self.skip(","), self.value());
            compare(
                "SCALARARRAYOPEXPR :useOr true",
                "=",
                format!("{left}{{ARRAYEXPR :elements ({first}{second})}}"),
            )
        };
        self.skip(")");
        condition
    }

    fn value(&mut self) -> String {
        let (at, token) = self.next();
        match (COLUMNS.iter().position(|name| *name == token), token.strip_prefix('$')) {
            (Some(index), _) => variable(index + 1),
            (_, Some(id)) => format!(
                "{{PARAM :paramkind 0 :paramid {id} :paramtype {BIGINT_OID} :location {at}}}"
            ),
            _ => format!("{{CONST :consttype {BIGINT_OID} :location {at}}}"),
        }
    }

    fn next(&mut self) -> (usize, &'a str) {
        self.tokens.pop_front().expect("a sample is whole")
    }

    fn skip(&mut self, word: &str) -> bool {
        self.tokens.pop_front_if(|(_, token)| *token == word).is_some()
    }
}

fn query(entries: &str, from: &str, outputs: &[String]) -> String {
    let targets: String =
        outputs.iter().map(|it| format!("{{TARGETENTRY :expr {it} :ressortgroupref 0}}")).collect();
    format!("{{QUERY :commandType 1 :rtable ({entries}) :jointree {from} :targetList ({targets})}}")
}

fn variable(number: usize) -> String {
    format!("{{VAR :varno 1 :varattno {number} :vartype {BIGINT_OID} :varlevelsup 0}}")
}
