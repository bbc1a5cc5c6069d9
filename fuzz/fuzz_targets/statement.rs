//! SQL from its text to an answer, with literals and parameters of every known type.
//!
//! The input is a text and then parameters, with 0xff between them. Each parameter starts with a
//! byte that picks its type and its format.
#![cfg_attr(feature = "link", no_main)]

use std::sync::{Arc, LazyLock};

use rowhouse_sql::wire::Bind;
use rowhouse_sql::{Arguments, Environment, Memory, Plan, Shape, Statement, judge};
use rowhouse_store::groups::Groups;
use rowhouse_store::{Store, Term};
use rowhouse_types::clock::Time;
use rowhouse_types::resolution::{Attribute, Relation, Resolution};
use rowhouse_types::{Column, Equality, Key, Kind, Row, Schema, TableName, ValueRef};

/// The columns `a` to `l`: each one's type, its arrays' type, its kind, and a value.
const COLUMNS: [(u32, u32, Kind, ValueRef<'_>); 12] = [
    (23, 1007, Kind::Int, ValueRef::Int(1)),
    (21, 1016, Kind::Int, ValueRef::Int(-1)),
    (25, 1009, Kind::Text, ValueRef::Text("a")),
    (1042, 1014, Kind::Text, ValueRef::Text("a ")),
    (1700, 1231, Kind::Decimal, ValueRef::Decimal("-1.50")),
    (16, 1000, Kind::Bool, ValueRef::Bool(true)),
    (17, 1001, Kind::Bytes, ValueRef::Bytes(b"a")),
    (2950, 2951, Kind::Other, ValueRef::Text("00000000-0000-0000-0000-000000000001")),
    (1082, 1182, Kind::Other, ValueRef::Text("2024-05-01")),
    (1114, 1115, Kind::Other, ValueRef::Text("2024-05-01 10:00:00.5")),
    (1184, 1185, Kind::Other, ValueRef::Text("2024-05-01 10:00:00+00")),
    (701, 1022, Kind::Float, ValueRef::Float(0.1)),
];

static TABLE: LazyLock<(Resolution, Arc<Schema>, Environment, [Row; 2])> = LazyLock::new(|| {
    let (name, named) = (TableName::new("public", "t"), || ('a'..).map(String::from).zip(COLUMNS));
    let attribute = |(name, (type_oid, ..)): (_, (_, _, _, _))| Attribute {
        name,
        type_oid,
        is_readable: true,

        ..Attribute::default()
    };
    let columns = named().map(attribute).collect();
    let relation = Relation {
        name: name.clone(),
        oid: 1,
        obstacle: None,
        is_view: false,
        is_streamable: true,
        runs_user_code: false,
        columns,
    };
    let columns = named()
        .map(|(name, (_, _, kind, _))| Column {
            sorts_by_bytes: true,
            ..Column::new(&name, kind, Equality::Exact, "")
        })
        .collect();
    let mut cells = vec![
        "app",
        "{public}",
        "{}",
        "read committed",
        "read committed",
        "0",
        "0",
        "",
        "",
        "UTC",
        "ISO",
        "postgres",
        "1",
        "hex",
        "UTF8",
        "UTF8",
    ];
    let environment = (0..64).find_map(|_| {
        Environment::read(&[&cells[..], &["{}"]].concat()).or_else(|| {
            cells.push("");
            None
        })
    });
    let rows =
        [COLUMNS.map(|column| column.3), COLUMNS.map(|_| ValueRef::Null)].map(Row::from_iter);
    let resolution = Resolution { relations: vec![relation], ..Resolution::default() };
    (resolution, Schema::new(name, columns, &[0]).into(), environment.unwrap().0, rows)
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut parts, (resolution, schema, environment, rows)) =
        (data.split(|byte| *byte == 0xff), &*TABLE);
    let Some(statement) = parts.next().and_then(|text| Statement::read(str::from_utf8(text).ok()?))
    else {
        return;
    };
    let (shape, literals) = (Shape::new(&statement), statement.literals());
    _ = (judge(&shape, resolution), statement.explained());
    _ = statement.rowhouse_setting().map(|(name, value)| Environment::complaint(name, &value));
    let Ok(plan) = Plan::for_port(&shape, resolution, environment, |_| Some(schema.clone())) else {
        return;
    };
    let (mut bind, mut types) =
        (Bind { result_formats: vec![data.len() as u16 % 2], ..Bind::default() }, Vec::new());
    for (choice, value) in parts.filter_map(<[u8]>::split_first) {
        let (oid, array_oid, ..) = COLUMNS[usize::from(choice >> 2) % COLUMNS.len()];
        types.push(if choice & 2 == 0 { oid } else { array_oid });
        bind.formats.push((choice & 1).into());
        bind.values.push(Some(value.to_vec().into()));
    }
    let Ok(query) = plan.bind(&literals, Arguments::Wire(&bind, &types)) else { return };
    let (mut store, groups) = (Store::new(usize::MAX), Groups::default());
    store.define(schema.clone());
    // With no columns, the one set is the whole table.
    store.edit("public.t", |table| _ = table.keep(&[], &Key::trusted(&[]), rows, Term::default()));
    let joined = query.probe(Memory { store: &store, groups: &groups, now: Time::default() }).ok();
    if let Some(Ok(result)) = joined.and_then(|probe| Some(query.arrange(probe.rows.ok()?))) {
        assert!(result.len() <= rows.len().pow(query.tables.len() as u32));
        _ = plan.write(&query, &result, &bind);
    }
});

#[cfg(not(feature = "link"))]
fn main() -> Result<(), &'static str> {
    Err("this was built without libFuzzer; run ops/fuzz")
}
