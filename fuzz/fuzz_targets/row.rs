//! Rows as callers send them, and the spellings of keys, table names and values.
#![cfg_attr(feature = "link", no_main)]

use rowhouse_types::{Column, Equality, Kind, Row, Schema, TableName, order, routing};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some(name) = str::from_utf8(data).ok().and_then(|text| TableName::parse(text).ok()) {
        let (schema, table) = name.parts();
        assert_eq!(TableName::new(&schema, &table), name);
    }
    routing::hash(data);
    let Ok(row) = Row::checked(data) else { return };
    let again: Row = row.values().collect();
    assert_eq!(format!("{again:?}"), format!("{row:?}"));
    assert_eq!(
        order::compare(row.value(0), row.value(1)),
        order::compare(row.value(1), row.value(0)).reverse()
    );
    for kind in
        [Kind::Int, Kind::Text, Kind::Float, Kind::Bool, Kind::Decimal, Kind::Bytes, Kind::Other]
    {
        for equality in [Equality::Exact, Equality::Padded, Equality::Uuid] {
            let schema = Schema::new(
                TableName::new("s", "t"),
                vec![Column::new("c", kind, equality, "")],
                &[0],
            );
            _ = schema.key_from(&[0], row.values());
        }
    }
});

#[cfg(not(feature = "link"))]
fn main() -> Result<(), &'static str> {
    Err("this was built without libFuzzer; run ops/fuzz")
}
