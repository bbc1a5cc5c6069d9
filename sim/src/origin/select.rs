//! Runs the workload's SQL reads with none of Rowhouse's code, and spells their values for the wire.
//!
//! A read is one or more of these, with `union all` between them:
//! `select [N::bigint,] id, shelf, stamp from TABLE where COLUMN OPERATOR VALUES [and ...]`.
//! The values may also be `(select shelf from TABLE where id = VALUE)`.

use bytes::BufMut;
use rowhouse_history::{Edits, READ_COLUMNS, RowId};
use rowhouse_sql::wire::{self, Bind};
use rowhouse_types::TableName;

use super::tables::{BIGINT_OID, Tables};

pub const COLUMNS: [&str; 3] = ["id", "shelf", "stamp"];

pub struct Select(Vec<Part>);

struct Part {
    /// Comes before the table's columns in each row.
    constant: Option<i64>,
    table: TableName,
    /// The words of each: a column, an operator, and literals or parameters.
    conditions: Vec<Vec<String>>,
}

impl Select {
    pub fn read(text: &str) -> Self {
        let parts = text.split(" union all ").map(Part::read).collect::<Option<_>>();
        Self(parts.unwrap_or_else(|| panic!("no simulated client says {text}")))
    }

    /// Appends its `RowDescription`. As in PostgreSQL, a column of a union belongs to no table.
    pub fn describe(&self, tables: &Tables, bind: &Bind, out: &mut Vec<u8>) {
        let first = &self.0[0];
        let relation = tables.relation(first.index(tables));
        let constant = first.constant.map(|_| ("int8", (0, 0)));
        let columns = relation.columns.iter().map(|column| {
            (&*column.name, if self.0.len() == 1 { (relation.oid, column.number) } else { (0, 0) })
        });
        let fields: Vec<_> = constant.into_iter().chain(columns).collect();
        wire::put(out, b'T', |out| {
            out.put_u16(fields.len() as u16);
            for (place, (name, (table, number))) in fields.into_iter().enumerate() {
                wire::put_string(out, name.as_bytes());
                out.put_u32(table);
                out.put_i16(number);
                out.put_u32(BIGINT_OID);
                // The type's length, and that it has no modifier.
                out.put_i16(8);
                out.put_i32(-1);
                out.put_u16(is_binary(&bind.result_formats, place).into());
            }
        });
    }

    pub fn run(&self, tables: &Tables, values: &[i64]) -> Vec<Vec<i64>> {
        let mut answer = Vec::new();
        for part in &self.0 {
            for (row, cells) in tables.rows(part.index(tables), &Edits::new()) {
                let row = [row.id, cells.shelf, cells.stamp];
                if part.conditions.iter().all(|words| meets(row, words, values, tables)) {
                    answer.push(part.constant.into_iter().chain(row).collect());
                }
            }
        }
        answer
    }

    /// The parameters of a `Bind`, which the workload's driver always sends in binary.
    pub fn values(bind: &Bind) -> Vec<i64> {
        let value = |bytes: Option<&[u8]>| Some(i64::from_be_bytes(bytes?.try_into().ok()?));
        bind.values.iter().map(|it| value(it.as_deref()).expect("it is a bigint")).collect()
    }

    /// A row's values, in the formats that `bind` asks for.
    pub fn spell(row: &[i64], bind: &Bind) -> Vec<Vec<u8>> {
        let spell = |(place, value): (usize, &i64)| match is_binary(&bind.result_formats, place) {
            true => value.to_be_bytes().into(),
            false => value.to_string().into(),
        };
        row.iter().enumerate().map(spell).collect()
    }
}

impl Part {
    fn read(text: &str) -> Option<Self> {
        let (constant, rest) = text.strip_prefix("select ")?.split_once(READ_COLUMNS)?;
        let constant = constant.strip_suffix("::bigint, ").and_then(|it| it.parse().ok());
        let (table, conditions) = rest.trim().split_once(" where ")?;
        let conditions = conditions.replace(['(', ')', ','], "");
        let words = |condition: &str| condition.split(' ').map(str::to_owned).collect();
        let conditions = conditions.split(" and ").map(words).collect();
        Some(Self { constant, table: TableName::new("public", table), conditions })
    }

    fn index(&self, tables: &Tables) -> usize {
        tables.index_of(&self.table).expect("the workload reads only its own tables")
    }
}

fn meets(row: [i64; 3], words: &[String], values: &[i64], tables: &Tables) -> bool {
    let own = row[COLUMNS.iter().position(|name| *name == words[0]).expect("it is a column")];
    let value = |word: &String| match word.strip_prefix('$') {
        Some(number) => values[number.parse::<usize>().expect("it is a parameter") - 1],
        None => word.parse().expect("it is an integer"),
    };
    if let [select, _, _, table, .., id] = &words[2..]
        && select == "select"
    {
        let table =
            tables.index_of(&TableName::new("public", table)).expect("it is the workload's");
        return tables.get(RowId { table, id: value(id) }).is_some_and(|cells| cells.shelf == own);
    }
    words[2..].iter().any(|other| compare(own, &words[1], value(other)))
}

pub fn compare<T: Ord>(own: T, operator: &str, other: T) -> bool {
    match operator {
        "=" | "in" => own == other,
        "<>" => own != other,
        ">=" => own >= other,
        operator => panic!("no simulated client uses {operator}"),
    }
}

/// There may be no format, one for all, or one for each.
fn is_binary(formats: &[u16], place: usize) -> bool {
    formats.get(place).or(formats.first()) == Some(&1)
}
