//! Random queries, and the messages that carry each in one of the protocols.

use rand::RngExt;
use rand::rngs::StdRng;
use rowhouse_sql::wire::{self, Bind, Frame, Object};

use super::joins::Group;
use super::pick;
use super::tables::Table;
use super::types::{Type, literal};
use crate::wire::{Wire, bare, execute, parse, portal};

pub struct Query {
    /// Sent once, if it is a named statement.
    pub preparation: Vec<Frame>,
    pub frames: Vec<Frame>,
    /// Whether SQL fixes the order of its rows.
    pub is_ordered: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Simple,
    Unnamed,
    Named,
}

pub(super) struct Writer<'a> {
    pub rng: &'a mut StdRng,
    /// It spells values in binary.
    origin: &'a mut Wire,
    protocol: Protocol,
    types: Vec<u32>,
    bind: Bind,
}

impl Query {
    pub fn random(
        rng: &mut StdRng,
        origin: &mut Wire,
        tables: &[Table],
        group: Option<&Group>,
        number: u64,
    ) -> Self {
        let protocol = pick(rng, &[Protocol::Simple, Protocol::Unnamed, Protocol::Named]);
        let (table, other) = (
            &tables[rng.random_range(0..tables.len())],
            &tables[rng.random_range(0..tables.len())],
        );
        let mut writer = Writer { rng, origin, protocol, types: Vec::new(), bind: Bind::default() };
        let (sql, is_ordered) = match (group, writer.rng.random_ratio(4, 5)) {
            (Some(group), true) => writer.join(tables, group),
            (None, false) => (writer.general(table, other), false),
            _ => writer.plain(table),
        };
        let Writer { rng, types, mut bind, .. } = writer;
        let name = if protocol == Protocol::Named { format!("s{number}") } else { String::new() };
        (bind.statement, bind.result_formats) =
            (name.clone().into(), pick(rng, &[vec![], vec![0], vec![1], vec![1]]));
        let (parse, mut run) = (parse(&name, &sql, &types), portal(&bind).to_vec());
        match rng.random_range(0..8) {
            0 if is_ordered => run[2] = execute("", rng.random_range(1..4)),
            1 => drop(run.remove(1)),
            2 => run.insert(0, Object::Statement(name.as_bytes()).frame(b'D')),
            _ => {}
        }
        run.push(bare(b'S'));
        let (preparation, frames) = match protocol {
            Protocol::Simple => (Vec::new(), vec![Frame::query(&sql)]),
            Protocol::Unnamed => (Vec::new(), [vec![parse], run].concat()),
            Protocol::Named => (vec![parse, bare(b'S')], run),
        };
        Self { preparation, frames, is_ordered }
    }
}

impl Writer<'_> {
    /// One that sets could answer.
    fn plain(&mut self, table: &Table) -> (String, bool) {
        let (alias, prefix) = pick(self.rng, &[("", ""), (" x", "x."), (" as \"X\"", "\"X\".")]);
        let output = |rng: &mut StdRng| {
            format!("{prefix}c{}{}", table.any_column(rng), pick(rng, &["", "", " as c1", " o"]))
        };
        let outputs = match self.rng.random_range(0..4) {
            0 => format!("{prefix}*"),
            count => (0..count).map(|_| output(self.rng)).collect::<Vec<_>>().join(", "),
        };
        let named: Vec<_> = if self.rng.random() {
            (0..table.key).collect()
        } else {
            vec![table.sorted_column(self.rng)]
        };
        let mut conditions: Vec<_> =
            named.into_iter().map(|column| self.equality(table, column)).collect();
        conditions.extend((0..pick(self.rng, &[0, 0, 1, 2])).map(|_| self.condition(table, 2)));
        let mut sql = format!(
            "select {outputs} from {}{alias} where {}",
            table.name,
            conditions.join(" and ")
        );
        let (column, direction) = (
            table.sorted_column(self.rng),
            pick(self.rng, &["", " desc", " asc nulls first", " desc nulls last"]),
        );
        let sort =
            pick(self.rng, &[format!("c{column}"), format!("{prefix}c{column}"), "1".to_owned()]);
        let key = table.key_list(&if prefix.is_empty() {
            format!("{}.", table.name)
        } else {
            prefix.to_owned()
        });
        match self.rng.random_range(0..5) {
            0 | 1 => return (sql, false),
            2 => return (format!("{sql} order by {sort}{direction}"), false),
            _ => sql += &format!(" order by {sort}{direction}, {key}"),
        }
        let [limit, offset] = [(); 2].map(|()| pick(self.rng, &["0", "1", "1", "2", "5", "null"]));
        let end = match self.rng.random_range(0..6) {
            0 => format!(" limit {limit} offset {offset}"),
            1 => format!(" offset {offset} rows fetch first 2 rows only"),
            2 if self.protocol != Protocol::Simple => {
                format!(" limit {}", self.parameter("int8", 20, "2"))
            }
            3 => format!(" limit {limit}"),
            _ => String::new(),
        };
        (sql + &end, true)
    }

    /// One that only a result can answer.
    fn general(&mut self, table: &Table, other: &Table) -> String {
        let (name, other_name) = (&table.name, &other.name);
        let (column, other_column, condition) =
            (table.any_column(self.rng), other.any_column(self.rng), self.condition(table, 1));
        match self.rng.random_range(0..6) {
            0 => format!("select count(*), count(c{column}) from {name} where {condition}"),
            1 => {
                format!("select c{column}::text, count(*) from {name} where {condition} group by 1")
            }
            2 => format!(
                "select a.c0, b.c{other_column} from (select * from {name} where {condition}) a left join {other_name} b on a.c0::text = b.c0::text"
            ),
            3 => format!(
                "with w as (select c0, c{column} as v from {name} where {condition}) select concat(c0, v), to_jsonb(v) from w"
            ),
            4 => format!(
                "select c{column} from {name} where {condition} or exists (select from {other_name} where c{other_column} is null)"
            ),
            _ => format!("select * from {name} where {condition}"),
        }
    }

    fn equality(&mut self, table: &Table, column: usize) -> String {
        let of = table.of(column);
        match self.rng.random_range(0..8) {
            0 => format!("{} = c{column}", self.value(of)),
            1 | 2 => {
                format!("c{column} in ({}, {}, {})", self.value(of), self.value(of), self.value(of))
            }
            3 if !of.name.ends_with(']') => {
                let element = |rng: &mut StdRng| {
                    format!("\"{}\"", of.value(rng).replace('\\', "\\\\").replace('"', "\\\""))
                };
                let array = format!(
                    "{{{},{}{}}}",
                    element(self.rng),
                    element(self.rng),
                    pick(self.rng, &["", "", ",NULL"])
                );
                format!("c{column} = any ({})", self.spelled(&format!("{}[]", of.name), 0, &array))
            }
            4 => format!("c{column} = any (array[{}, {}])", self.cast(of), self.cast(of)),
            _ => format!("c{column} = {}", self.value(of)),
        }
    }

    fn condition(&mut self, table: &Table, depth: u32) -> String {
        let column = table.sorted_column(self.rng);
        let (of, not) = (table.of(column), pick(self.rng, &["", "not "]));
        match self.rng.random_range(if depth > 0 { 0..10 } else { 3..10 }) {
            0 => format!("not {}", self.condition(table, depth - 1)),
            1 | 2 => {
                let joint = pick(self.rng, &["or", "or", "and", "or not"]);
                format!(
                    "({} {joint} {})",
                    self.condition(table, depth - 1),
                    self.condition(table, depth - 1)
                )
            }
            3 => format!("c{column} is {not}null"),
            4 => format!("c{column} {not}between {} and {}", self.value(of), self.value(of)),
            5 => format!("c{column} {not}in ({}, {})", self.value(of), self.value(of)),
            6 if of.name == "bool" => format!("{not}c{column}"),
            6 => format!("{} {} c{column}", self.value(of), pick(self.rng, &["<", ">="])),
            _ => format!(
                "c{column} {} {}",
                pick(self.rng, &["<", "<=", ">", ">=", "<>", "!=", "="]),
                self.value(of)
            ),
        }
    }

    pub(super) fn value(&mut self, of: &Type) -> String {
        let value = of.value(self.rng);
        let is_number = ["int", "bigint", "numeric"].iter().any(|name| of.name.starts_with(name))
            && value.parse::<f64>().is_ok_and(f64::is_finite);
        // A client may give a parameter a type that is near the column's.
        let (name, oid) = match (self.rng.random_range(0..6), of.name) {
            (0, "text" | "varchar" | "bpchar") => {
                pick(self.rng, &[("text", 25), ("varchar", 1043), ("bpchar", 1042)])
            }
            (0, "int4" | "int2" | "bigint" | "numeric") => {
                pick(self.rng, &[("int2", 21), ("int8", 20), ("numeric", 1700)])
            }
            (0, "date" | "timestamp" | "timestamptz") => {
                pick(self.rng, &[("date", 1082), ("timestamptz", 1184)])
            }
            _ => (of.name, of.oid),
        };
        match self.rng.random_range(0..30) {
            0 => "null".to_owned(),
            1..12 if is_number => value,
            _ => self.spelled(name, oid, &value),
        }
    }

    fn cast(&mut self, of: &Type) -> String {
        let value = of.value(self.rng);
        match self.protocol {
            Protocol::Simple => format!("{}::{}", literal(&value), of.name),
            _ => format!("{}::{}", self.parameter(of.name, 0, &value), of.name),
        }
    }

    /// A named statement gets no string literal. PostgreSQL reads those again whenever it replans,
    /// so even two direct sessions could differ after a change of settings.
    fn spelled(&mut self, name: &str, oid: u32, value: &str) -> String {
        let is_literal = self.protocol == Protocol::Simple
            || self.protocol == Protocol::Unnamed && self.rng.random_ratio(1, 4);
        let operand = if is_literal { literal(value) } else { self.parameter(name, oid, value) };
        if self.rng.random_ratio(1, 5) { format!("{operand}::{name}") } else { operand }
    }

    fn parameter(&mut self, name: &str, oid: u32, value: &str) -> String {
        let as_binary = Bind { result_formats: vec![1], ..Bind::default() };
        let binary = self.rng.random::<bool>().then(|| {
            let select = parse("", &format!("select {}::{name}", literal(value)), &[]);
            let replies = self.origin.ask(&[select, as_binary.frame(), execute("", 0), bare(b'S')]);
            Some(
                wire::cells(replies.iter().find(|reply| reply.tag() == b'D')?).unwrap()[0]?
                    .to_vec(),
            )
        });
        let binary = binary.flatten();
        self.types.push(if binary.is_some() || self.rng.random() { oid } else { 0 });
        self.bind.formats.push(binary.is_some().into());
        self.bind.values.push(Some(binary.unwrap_or(value.into()).into()));
        format!("${}", self.types.len())
    }
}
