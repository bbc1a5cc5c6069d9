//! A result as the SQL port sends it.

use bytes::{BufMut, Bytes};
use rowhouse_types::{Row, ValueRef};

use super::{Plan, Query, Unsure};
use crate::environment::Spelling;
use crate::types::Type;
use crate::wire::{self, Bind, Description};

/// An answer's rows.
#[derive(Debug, Clone, Default)]
pub struct Rows {
    /// Their `DataRow` messages.
    pub messages: Bytes,
    /// How many they are.
    pub count: usize,
}

impl Plan {
    /// Whether PostgreSQL takes a query's outputs for the same columns, of the same types.
    pub fn agrees_with(&self, query: &Query, description: &Description) -> bool {
        self.is_described_by(query.outputs.iter().map(|output| output.of), description)
    }

    pub(super) fn is_described_by(
        &self,
        types: impl Iterator<Item = Type>,
        description: &Description,
    ) -> bool {
        let Some(port) =
            self.port.as_ref().filter(|it| it.origins.len() == description.fields.len())
        else {
            return false;
        };
        let ours = port.origins.iter().zip(self.labels()).zip(types);
        ours.zip(&description.fields).all(|(((origin, label), of), field)| {
            field.name == label.as_bytes()
                && match origin {
                    Some(origin) => *origin == (field.table_oid, field.number, field.type_oid),
                    None => field.table_oid == 0 && Type::with_oid(field.type_oid) == of,
                }
        })
    }

    /// A query's result, in the formats that `bind` asks for.
    pub fn write(&self, query: &Query, rows: &[Row], bind: &Bind) -> Result<Rows, Unsure> {
        let mut messages =
            Vec::with_capacity(rows.iter().map(|row| 32 + 2 * row.bytes().len()).sum());
        for row in rows {
            let cells = query.outputs.iter().map(|output| output.of).zip(row.values());
            let written = self
                .port
                .as_ref()
                .and_then(|port| put_row(cells, port.spelling, bind, &mut messages));
            written.ok_or("only PostgreSQL can write one of its values in this format or under these settings")?;
        }
        Ok(Rows { messages: messages.into(), count: rows.len() })
    }
}

/// Appends a `DataRow`. `None` if only PostgreSQL can write one of its values.
pub(super) fn put_row<'a>(
    cells: impl Iterator<Item = (Type, ValueRef<'a>)>,
    spelling: Spelling,
    bind: &Bind,
    out: &mut Vec<u8>,
) -> Option<()> {
    wire::put(out, b'D', |out| {
        let (counted, mut count) = (out.len(), 0u16);
        out.put_u16(0);
        for (of, value) in cells {
            let (start, is_binary) = (out.len(), bind.is_binary_result(count.into()));
            count += 1;
            out.put_i32(-1);
            match is_binary {
                _ if value.is_null() => continue,
                true => of.write_binary(value, out)?,
                false => of.write_text(value, spelling, out)?,
            }
            let length = (out.len() - start - 4) as u32;
            out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        }
        out[counted..][..2].copy_from_slice(&count.to_be_bytes());
        Some(())
    })
}
