//! The messages that a server sends.

use bytes::{Buf, BufMut};

use super::{Bind, Frame, Malformed, counted, put, put_string, string, value};

/// What PostgreSQL says of a statement that returns rows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Description {
    /// Its parameters' types.
    pub types: Vec<u32>,
    /// Its columns.
    pub fields: Vec<Field>,
}

/// One column of a result.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Field {
    pub(crate) name: Vec<u8>,
    pub(crate) table_oid: u32,
    pub(crate) number: i16,
    pub(crate) type_oid: u32,
    type_length: i16,
    type_modifier: i32,
}

impl Frame {
    /// Reads a `ParameterDescription`.
    pub fn types(&self) -> Result<Vec<u32>, Malformed> {
        self.read("a ParameterDescription", |body| counted(body, |body| body.try_get_u32().ok()))
    }

    /// Reads a `RowDescription`, but for its formats.
    pub fn fields(&self) -> Result<Vec<Field>, Malformed> {
        let field = |body: &mut &[u8]| {
            let (name, mut rest) = (string(body)?.to_vec(), body.split_off(..18)?);
            let (table_oid, number, type_oid) = (rest.get_u32(), rest.get_i16(), rest.get_u32());
            Some(Field {
                name,
                table_oid,
                number,
                type_oid,
                type_length: rest.get_i16(),
                type_modifier: rest.get_i32(),
            })
        };
        self.read("a RowDescription", |body| counted(body, field))
    }

    /// Reads a `ParameterStatus`: a setting's name and its value.
    pub fn setting(&self) -> Result<(&[u8], &[u8]), Malformed> {
        self.read("a ParameterStatus", |body| Some((string(body)?, string(body)?)))
    }
}

impl Description {
    /// Appends its `ParameterDescription`.
    pub fn put_types(&self, out: &mut Vec<u8>) {
        put(out, b't', |out| {
            out.put_u16(self.types.len() as u16);
            self.types.iter().for_each(|oid| out.put_u32(*oid));
        });
    }

    /// Appends its `RowDescription`, in the formats that `bind` asks for.
    pub fn put_fields(&self, bind: &Bind, out: &mut Vec<u8>) {
        put(out, b'T', |out| {
            out.put_u16(self.fields.len() as u16);
            for (index, field) in self.fields.iter().enumerate() {
                put_string(out, &field.name);
                out.put_u32(field.table_oid);
                out.put_i16(field.number);
                out.put_u32(field.type_oid);
                out.put_i16(field.type_length);
                out.put_i32(field.type_modifier);
                out.put_u16(bind.is_binary_result(index).into());
            }
        });
    }
}

/// Reads a `DataRow`.
pub fn cells(frame: &Frame) -> Result<Vec<Option<&[u8]>>, Malformed> {
    frame.read("a DataRow", |body| counted(body, value))
}

/// One field of an `ErrorResponse`, such as `C` for its SQLSTATE.
pub fn error_field(frame: &Frame, code: u8) -> Option<&[u8]> {
    frame.body().split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[code]))
}

/// Appends an error after which the connection is closed.
pub fn put_fatal(out: &mut Vec<u8>, sqlstate: &str, message: &str) {
    put(out, b'E', |out| {
        for (code, text) in [(b'S', "FATAL"), (b'V', "FATAL"), (b'C', sqlstate), (b'M', message)] {
            out.push(code);
            put_string(out, text.as_bytes());
        }
        out.push(0);
    });
}
