//! Lets a fuzzer feed the change stream's decoder.

use rowhouse_types::{Adoption, Column, Equality, Kind, Schema, TableName};

use super::pgoutput::{Decoder, Event};
use crate::Followed;
use crate::collector::Collector;

/// Decodes messages as one transaction, with the table whose id is 1 followed.
pub fn decode_pgoutput<'a>(messages: impl Iterator<Item = &'a [u8]>) {
    let kinds = [
        ("a", Kind::Int),
        ("b", Kind::Decimal),
        ("c", Kind::Bytes),
        ("d", Kind::Float),
        ("e", Kind::Bool),
    ];
    let columns = kinds.map(|(name, kind)| Column::new(name, kind, Equality::Exact, ""));
    let schema = Schema::new(TableName::new("public", "t"), columns.into(), &[0]);
    let (name, schema) = (schema.name.clone(), schema.into());
    let tables =
        Followed::from([(name, Adoption { schema, fingerprint: 0, since: 0, parts: vec![1] })]);
    let (mut decoder, mut collector) = (Decoder::default(), Collector::default());
    for message in messages.filter(|message| Event::of(message) == Ok(Event::Data)) {
        drop(decoder.decode(message, &tables, &mut collector));
    }
}
