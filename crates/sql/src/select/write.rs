//! A result as the SQL port sends it.

use bytes::{BufMut, Bytes};
use rowhouse_types::Row;

use super::{Plan, Query, Unsure};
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
        let Some(port) =
            self.port.as_ref().filter(|it| it.origins.len() == description.fields.len())
        else {
            return false;
        };
        let ours = port.origins.iter().zip(self.labels()).zip(&query.outputs);
        ours.zip(&description.fields).all(|(((origin, label), output), field)| {
            field.name == label.as_bytes()
                && match origin {
                    Some(origin) => *origin == (field.table_oid, field.number, field.type_oid),
                    None => field.table_oid == 0 && Type::with_oid(field.type_oid) == output.of,
                }
        })
    }

    /// A query's result, in the formats that `bind` asks for.
    pub fn write(&self, query: &Query, rows: &[Row], bind: &Bind) -> Result<Rows, Unsure> {
        let mut messages =
            Vec::with_capacity(rows.iter().map(|row| 32 + 2 * row.bytes().len()).sum());
        for row in rows {
            let written =
                wire::put(&mut messages, b'D', |out| self.write_row(query, row, bind, out));
            written.ok_or("only PostgreSQL can write one of its values in this format or under these settings")?;
        }
        Ok(Rows { messages: messages.into(), count: rows.len() })
    }

    fn write_row(&self, query: &Query, row: &Row, bind: &Bind, out: &mut Vec<u8>) -> Option<()> {
        let spelling = self.port.as_ref()?.spelling;
        out.put_u16(query.outputs.len() as u16);
        for (place, (output, value)) in query.outputs.iter().zip(row.values()).enumerate() {
            let start = out.len();
            out.put_i32(-1);
            match bind.is_binary_result(place) {
                _ if value.is_null() => continue,
                true => output.of.write_binary(value, out)?,
                false => output.of.write_text(value, spelling, out)?,
            }
            let length = (out.len() - start - 4) as u32;
            out[start..start + 4].copy_from_slice(&length.to_be_bytes());
        }
        Some(())
    }
}
