//! The messages of the extended protocol that a client sends.

use bytes::{Buf, BufMut, Bytes};

use super::{Frame, Malformed, counted, put_string, string, value};

/// Prepares a statement.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Parse<'a> {
    /// The statement's name, which is empty for the unnamed statement.
    pub name: &'a [u8],
    /// The statement's text, in the client's encoding.
    pub text: &'a [u8],
    /// The types that the client gives its parameters. Zero leaves one to the server.
    pub types: Vec<u32>,
}

/// Makes a portal of a statement. The default is what a simple query comes to.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Bind {
    /// The portal's name, which is empty for the unnamed portal.
    pub portal: Bytes,
    /// The name of the statement to bind, which is empty for the unnamed statement.
    pub statement: Bytes,
    /// The parameters' formats: none, one for all, or one for each.
    pub formats: Vec<u16>,
    /// The parameters. `None` is NULL.
    pub values: Vec<Option<Bytes>>,
    /// The results' formats, in the same way.
    pub result_formats: Vec<u16>,
}

/// What a `Describe` or a `Close` names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Object<'a> {
    Statement(&'a [u8]),
    Portal(&'a [u8]),
}

impl Frame {
    /// Reads a `Parse`.
    pub fn parse(&self) -> Result<Parse<'_>, Malformed> {
        self.read("a Parse message", |body| {
            Some(Parse {
                name: string(body)?,
                text: string(body)?,
                types: counted(body, |it| it.try_get_u32().ok())?,
            })
        })
    }

    /// Reads a `Bind`.
    pub fn bind(&self) -> Result<Bind, Malformed> {
        let (share, format) =
            (|part| self.0.slice_ref(part), |body: &mut &[u8]| body.try_get_u16().ok());
        self.read("a Bind message", |body| {
            Some(Bind {
                portal: share(string(body)?),
                statement: share(string(body)?),
                formats: counted(body, format)?,
                values: counted(body, |body| Some(value(body)?.map(share)))?,
                result_formats: counted(body, format)?,
            })
        })
    }

    /// Reads just the portal's and the statement's names from a `Bind`.
    pub fn bind_names(&self) -> Result<(&[u8], &[u8]), Malformed> {
        let body = &mut self.body();
        string(body).zip(string(body)).ok_or(Malformed::Body("a Bind message"))
    }

    /// Reads an `Execute`: its portal, and the most rows that it takes, if it sets a limit.
    pub fn execution(&self) -> Result<(&[u8], Option<usize>), Malformed> {
        self.read("an Execute message", |body| {
            Some((
                string(body)?,
                usize::try_from(body.try_get_i32().ok()?).ok().filter(|rows| *rows > 0),
            ))
        })
    }

    /// Reads a `Describe` or a `Close`.
    pub fn object(&self) -> Result<Object<'_>, Malformed> {
        self.read("a Describe or Close message", |body| match body.try_get_u8().ok()? {
            b'S' => string(body).map(Object::Statement),
            b'P' => string(body).map(Object::Portal),
            _ => None,
        })
    }
}

impl Parse<'_> {
    /// Encodes it as a message.
    pub fn frame(&self) -> Frame {
        Frame::new(b'P', |out| {
            [self.name, self.text].iter().for_each(|text| put_string(out, text));
            out.put_u16(self.types.len() as u16);
            self.types.iter().for_each(|oid| out.put_u32(*oid));
        })
    }
}

impl Bind {
    /// Encodes it as a message.
    pub fn frame(&self) -> Frame {
        Frame::new(b'B', |out| {
            [&self.portal, &self.statement].iter().for_each(|name| put_string(out, name));
            self.put_arguments(out);
        })
    }

    /// Appends all of it but its names.
    pub fn put_arguments(&self, out: &mut Vec<u8>) {
        let put_formats = |out: &mut Vec<u8>, formats: &[u16]| {
            out.put_u16(formats.len() as u16);
            formats.iter().for_each(|format| out.put_u16(*format));
        };
        put_formats(out, &self.formats);
        out.put_u16(self.values.len() as u16);
        for value in &self.values {
            out.put_i32(value.as_ref().map_or(-1, |value| value.len() as i32));
            out.extend(value.as_deref().unwrap_or_default());
        }
        put_formats(out, &self.result_formats);
    }

    /// Whether PostgreSQL would take its formats, for a statement with this many columns.
    pub(crate) fn has_formats_for(&self, columns: usize) -> bool {
        let fits = |formats: &[u16], count| {
            (formats.len() <= 1 || formats.len() == count)
                && formats.iter().all(|format| *format <= 1)
        };
        fits(&self.formats, self.values.len()) && fits(&self.result_formats, columns)
    }

    /// Whether the parameter with this index is in binary.
    pub fn is_binary_value(&self, index: usize) -> bool {
        is_binary(&self.formats, index)
    }

    pub(crate) fn is_binary_result(&self, index: usize) -> bool {
        is_binary(&self.result_formats, index)
    }
}

impl Object<'_> {
    /// A `Describe` of it with the tag `D`, or a `Close` with `C`.
    pub fn frame(self, tag: u8) -> Frame {
        let (kind, name) = match self {
            Self::Statement(name) => (b'S', name),
            Self::Portal(name) => (b'P', name),
        };
        Frame::new(tag, |out| {
            out.push(kind);
            put_string(out, name);
        })
    }
}

fn is_binary(formats: &[u16], index: usize) -> bool {
    formats.get(if formats.len() == 1 { 0 } else { index }) == Some(&1)
}
