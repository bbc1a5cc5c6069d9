//! Decodes the messages of pgoutput, protocol version 1.

use std::collections::HashMap;

use bytes::Buf;
use rowhouse_types::limits::CACHED_ROW_BYTES;
use rowhouse_types::{Change, Columns, Error, Key, Result, Row, RowBuilder, Schema, error};

use super::charset::Charset;
use super::rows::push_cell;
use crate::Followed;
use crate::collector::Collector;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Cell<'a> {
    Null,
    /// The value was not sent, because it is stored out of line and has not changed.
    Unchanged,
    Text(&'a [u8]),
}

type Tuple<'a> = Vec<Cell<'a>>;

/// What a message means for the transaction around it.
#[derive(Debug, PartialEq)]
pub(super) enum Event<'a> {
    Begin {
        xid: u32,
    },
    /// Where its commit record starts and ends in the WAL.
    Commit {
        start: u64,
        end: u64,
    },
    /// What `pg_logical_emit_message` wrote.
    Emitted {
        is_transactional: bool,
        prefix: &'a [u8],
        content: &'a [u8],
    },
    /// A message that the [`Decoder`] must read.
    Data,
}

impl<'a> Event<'a> {
    pub fn of(mut data: &'a [u8]) -> Result<Self> {
        let data = &mut data;
        let mut parse = || {
            Some(match data.try_get_u8().ok()? {
                b'B' => {
                    let _position_and_time = data.split_off(..16)?;
                    Self::Begin { xid: data.try_get_u32().ok()? }
                }
                b'C' => {
                    let _flags = data.split_off(..1)?;
                    Self::Commit { start: data.try_get_u64().ok()?, end: data.try_get_u64().ok()? }
                }
                b'M' => {
                    let is_transactional = data.split_off(..9)?[0] & 1 != 0;
                    let (prefix, length) = (string(data)?, data.try_get_u32().ok()? as usize);
                    Self::Emitted { is_transactional, prefix, content: data.split_off(..length)? }
                }
                _ => Self::Data,
            })
        };
        parse().ok_or_else(malformed)
    }
}

fn malformed() -> Error {
    error!(Unavailable, "the origin streamed a malformed message")
}

#[derive(Debug, PartialEq)]
enum Message<'a> {
    Relation {
        oid: u32,
        columns: Vec<&'a [u8]>,
    },
    /// `old` holds at least the key. An update has it only if the key changed or is out of line.
    Row {
        oid: u32,
        old: Option<Tuple<'a>>,
        new: Option<Tuple<'a>>,
    },
    Truncate {
        oids: Vec<u32>,
    },
    Other,
}

/// Remembers the columns that the server has announced for each table.
#[derive(Debug, Default)]
pub(super) struct Decoder {
    relations: HashMap<u32, Vec<String>>,
    charset: Charset,
}

/// How one table's tuples are sent.
#[derive(Clone, Copy)]
struct Layout<'a> {
    columns: &'a [String],
    charset: &'a Charset,
}

impl Decoder {
    pub fn new(charset: Charset) -> Self {
        Self { charset, ..Self::default() }
    }

    /// Adds what one message means for the followed tables.
    pub fn decode(&mut self, data: &[u8], tables: &Followed, into: &mut Collector) -> Result<()> {
        // A partition may be followed both by itself and through its parents.
        let schemas_with = |oid| {
            tables.values().filter(move |table| table.parts.contains(&oid)).map(|t| &*t.schema)
        };
        match parse(data).ok_or_else(malformed)? {
            Message::Relation { oid, columns } => {
                let names =
                    columns.iter().map(|name| Some(self.charset.decode(name)?.into_owned()));
                // A table with a name that cannot be read is left with no columns, and so is reset.
                self.relations.insert(oid, names.collect::<Option<_>>().unwrap_or_default());
            }
            Message::Row { oid, old, new } => {
                let columns = self.relations.get(&oid).ok_or_else(malformed)?;
                let sent = Layout { columns, charset: &self.charset };
                for schema in schemas_with(oid) {
                    if into.is_reset(&schema.name) {
                        continue;
                    }
                    let changes = changes(schema, sent, old.as_deref(), new.as_deref());
                    for change in changes.unwrap_or(vec![Change::Reset]) {
                        into.push(&schema.name, change);
                    }
                }
            }
            Message::Truncate { oids } => {
                for schema in oids.into_iter().flat_map(schemas_with) {
                    into.push(&schema.name, Change::Reset);
                }
            }
            Message::Other => {}
        }
        Ok(())
    }
}

/// The changes that a row's message stands for, or `None` if its tuples do not fit the schema or
/// cannot be read.
fn changes(
    schema: &Schema,
    sent: Layout<'_>,
    old: Option<&[Cell<'_>]>,
    new: Option<&[Cell<'_>]>,
) -> Option<Vec<Change>> {
    if schema.is_keyless() {
        return keyless_changes(schema, sent, old, new);
    }
    let old_key = match old {
        Some(old) => Some(schema.key_of(&row(schema, sent, old, &[])?.0)),
        None => None,
    };
    let Some(new) = new else { return Some(vec![Change::Remove(old_key?)]) };
    let (row, unknown) = row(schema, sent, new, old.unwrap_or_default())?;
    let moved_from = old_key.filter(|key| *key != schema.key_of(&row));
    let change = Change::partial(schema, row, unknown);
    Some(moved_from.map(Change::Remove).into_iter().chain([change]).collect())
}

/// The same for a table whose replica identity is the whole row.
fn keyless_changes(
    schema: &Schema,
    sent: Layout<'_>,
    old: Option<&[Cell<'_>]>,
    new: Option<&[Cell<'_>]>,
) -> Option<Vec<Change>> {
    let whole = |tuple| {
        let (row, unknown) = row(schema, sent, tuple, old.unwrap_or_default())?;
        (unknown.is_empty() && row.bytes().len() <= CACHED_ROW_BYTES).then_some(row)
    };
    let removal = old.map(|old| Some(Change::Remove(Key::trusted(whole(old)?.bytes()))));
    removal.into_iter().chain(new.map(|new| whole(new).map(Change::Put))).collect()
}

/// The row, and the columns that the tuple does not give: generated ones, and unchanged ones that
/// `old` lacks too.
fn row(
    schema: &Schema,
    sent: Layout<'_>,
    tuple: &[Cell<'_>],
    old: &[Cell<'_>],
) -> Option<(Row, Columns)> {
    let (mut row, mut unknown) = (RowBuilder::default(), Columns::new());
    for (index, column) in schema.columns.iter().enumerate() {
        // A partition may order its columns differently from its parent.
        let place = match sent.columns.get(index) {
            Some(name) if *name == column.name => Some(index),
            _ => sent.columns.iter().position(|name| *name == column.name),
        };
        let cell = match place.map(|place| (tuple.get(place), old.get(place))) {
            Some((Some(Cell::Unchanged), Some(before @ Cell::Text(_)))) => *before,
            Some((cell, _)) => *cell?,
            None => Cell::Unchanged,
        };
        let text = match cell {
            Cell::Text(bytes) => Some(sent.charset.decode(bytes)?),
            Cell::Null => None,
            Cell::Unchanged => {
                unknown.push(index as u16);
                None
            }
        };
        if text.is_none() && schema.key.contains(&(index as u16)) {
            return None;
        }
        push_cell(&mut row, column, text.as_deref())?;
    }
    Some((row.into_row(), unknown))
}

fn parse(mut data: &[u8]) -> Option<Message<'_>> {
    let data = &mut data;
    Some(match data.try_get_u8().ok()? {
        b'R' => {
            let oid = data.try_get_u32().ok()?;
            let (_namespace, _name, _identity) =
                (string(data)?, string(data)?, data.split_off(..1)?);
            let columns = (0..data.try_get_u16().ok()?).map(|_| {
                let (_flags, name, _type) =
                    (data.split_off(..1)?, string(data)?, data.split_off(..8)?);
                Some(name)
            });
            Message::Relation { oid, columns: columns.collect::<Option<_>>()? }
        }
        b'I' | b'U' | b'D' => {
            let (oid, mut old, mut new) = (data.try_get_u32().ok()?, None, None);
            while let Some(tag) = data.split_off_first() {
                match tag {
                    b'K' | b'O' => old = Some(tuple(data)?),
                    b'N' => new = Some(tuple(data)?),
                    _ => return None,
                }
            }
            Message::Row { oid, old, new }
        }
        b'T' => {
            let (count, _options) = (data.try_get_u32().ok()?, data.split_off(..1)?);
            let oids = (0..count).map(|_| data.try_get_u32().ok());
            Message::Truncate { oids: oids.collect::<Option<_>>()? }
        }
        // A type's name, and a transaction's replication origin.
        b'Y' | b'O' => Message::Other,
        _ => return None,
    })
}

fn tuple<'a>(data: &mut &'a [u8]) -> Option<Tuple<'a>> {
    let cells = (0..data.try_get_u16().ok()?).map(|_| match data.try_get_u8().ok()? {
        b'n' => Some(Cell::Null),
        b'u' => Some(Cell::Unchanged),
        b't' => {
            let length = data.try_get_u32().ok()? as usize;
            data.split_off(..length).map(Cell::Text)
        }
        _ => None,
    });
    cells.collect()
}

fn string<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    let end = data.iter().position(|&byte| byte == 0)?;
    Some(&data.split_off(..=end)?[..end])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_is_cut_short_is_refused() {
        let update = b"U\0\0\0\x07N\0\x03t\0\0\0\x0242nu";
        let new = Some(vec![Cell::Text(b"42"), Cell::Null, Cell::Unchanged]);
        assert_eq!(parse(update), Some(Message::Row { oid: 7, old: None, new }));
        for end in 6..update.len() {
            assert_eq!(parse(&update[..end]), None, "cut at {end}");
        }
    }
}
