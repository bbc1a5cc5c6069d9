//! Runs the golden scripts in `scripts/`. `UPDATE_GOLDENFILES=1` records their output anew.
//!
//! The store has one table, `track(id, album, plays)`, whose key is `id`. A row is written as its
//! three numbers. Each change is a commit of its own, at the next offset.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_store::{Bookmark, Store, Table, Term};
use rowhouse_types::clock::Time;
use rowhouse_types::{
    Change, Column, Columns, Equality, Key, Kind, Position, Row, Schema, TableName, Value,
};

const TABLE: &str = "public.track";
const COLUMNS: [&str; 3] = ["id", "album", "plays"];

#[derive(goldenscript::Command)]
enum Command {
    /// Keeps the set in which a column has a value. Commas separate its rows.
    Keep(String, i64, #[arg(key = "rows", optional)] String, #[arg(key = "expires", optional)] u64),
    /// Reads the set in which a column has a value. The lease is the caller's to check.
    Read(String, i64),
    /// Lists the sets that take memory, without reading them.
    Held,
    /// Commits a row. A `?` for a value makes it a partial change.
    Put(String),
    Remove(i64),
    Reset,
    Epoch(u64),
    Renew(#[arg(key = "until")] u64),
    Lease,
    /// Milliseconds pass.
    Wait(u64),
    Sweep,
    /// Lowers the budget to what the store takes now.
    Fill,
}

struct Script {
    store: Store,
    now: Time,
}

impl Default for Script {
    fn default() -> Self {
        let columns = COLUMNS.map(|name| Column::new(name, Kind::Int, Equality::Exact, "int"));
        let mut store = Store::new(1 << 20);
        store.define(Arc::new(Schema::new(
            TableName::new("public", "track"),
            columns.into(),
            &[0],
        )));
        store.advance(Position { epoch: 1, offset: 0 }, []);
        Self { store, now: Time::default() }
    }
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn run(
        &mut self,
        command: &Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let line = match *command {
            Command::Keep(ref column, value, ref rows, expires) => {
                let rows: Vec<_> = rows.split_terminator(',').map(row).collect::<Result<_, _>>()?;
                let expires = (expires > 0).then(|| time(expires));
                let term = Term { since: self.store.position().offset, expires };
                let (columns, mut is_kept) = ([place(column)?], false);
                self.store.edit(TABLE, |it| is_kept = it.keep(&columns, &key(value), &rows, term));
                format!("{column}={value} is {}", if is_kept { "kept" } else { "REFUSED" })
            }
            Command::Read(ref column, value) => {
                format!("{column}={value}: {}", self.read(place(column)?, value))
            }
            Command::Held => self.show_held(),
            Command::Put(ref values) => {
                let row = row(values)?;
                let unknown: Columns =
                    (0..3).filter(|&it| row.value(it.into()).is_null()).collect();
                self.commit(Change::partial(self.table().schema(), row, unknown))
            }
            Command::Remove(id) => self.commit(Change::Remove(key(id))),
            Command::Reset => self.commit(Change::Reset),
            Command::Epoch(epoch) => {
                self.store.advance(Position { epoch, offset: 0 }, []);
                format!("the store is at {}", self.store.position())
            }
            Command::Renew(until) => {
                self.store.renew(time(until));
                format!("the lease ends at {} ms", millis(self.store.lease_end()))
            }
            Command::Lease => {
                let may = if self.store.is_leased(self.now) { "may" } else { "may NOT" };
                format!("the store {may} answer")
            }
            Command::Wait(count) => {
                self.now = self.now + Duration::from_millis(count);
                format!("the time is {} ms", millis(self.now))
            }
            Command::Sweep => {
                self.store.edit(TABLE, |table| table.sweep(self.now));
                "swept".to_owned()
            }
            Command::Fill => {
                self.store.set_budget(self.store.bytes());
                "the store is full".to_owned()
            }
        };
        Ok(line + "\n")
    }
}

impl Script {
    fn table(&self) -> &Table {
        self.store.table(TABLE).expect("it is defined at the start")
    }

    fn commit(&mut self, change: Change) -> String {
        let position = self.store.position();
        self.store.advance(position.at(position.offset + 1), [(TABLE, &[change][..])]);
        format!("the store is at {}", self.store.position())
    }

    fn read(&self, column: u16, value: i64) -> String {
        let Some(set) = self.table().set(&[column], key(value).as_bytes(), self.now) else {
            return "MISS".to_owned();
        };
        self.table().touch(set);
        let show = |row: &Row| row.values().map(|it| it.to_string()).collect::<Vec<_>>().join(" ");
        let rows: Vec<_> = set.rows().map(|row| show(&row)).collect();
        format!("[{}] since {}", rows.join(", "), set.term.since)
    }

    fn show_held(&self) -> String {
        let mut names = Vec::new();
        for columns in self.table().lookups() {
            let mut bookmark = Bookmark::default();
            while let Some((key, _)) = self.table().next_set(columns, &mut bookmark) {
                let column = COLUMNS[usize::from(columns[0])];
                names.push(format!("{column}={}", Row::trusted(key).value(0)));
            }
        }
        // The order of a pass differs from run to run.
        names.sort();
        format!("held: [{}]", names.join(", "))
    }
}

fn place(column: &str) -> Result<u16, Box<dyn Error>> {
    Ok(COLUMNS.iter().position(|name| *name == column).ok_or("no such column")? as u16)
}

fn row(values: &str) -> Result<Row, std::num::ParseIntError> {
    let value = |text: &str| (text != "?").then(|| text.parse::<i64>()).transpose();
    values.split_whitespace().map(|text| value(text).map(Value::from)).collect()
}

fn key(value: i64) -> Key {
    Key::trusted(Row::from_iter([Value::from(value)]).bytes())
}

fn time(millis: u64) -> Time {
    Time::default() + Duration::from_millis(millis)
}

fn millis(time: Time) -> u128 {
    time.since(Time::default()).as_millis()
}

test_each_file::test_each_path! { in "crates/store/tests/scripts" as scripts => run }

fn run(script: &std::path::Path) {
    goldenscript::run(&mut Script::default(), script).unwrap();
}
