//! Turns the stream's text into UTF-8.
//!
//! If the server converted it, one value with no such form would end the stream for every table. So
//! the stream comes in the database's own encoding, and is converted here by the server's own table.

use std::borrow::Cow;
use std::collections::HashMap;

use rowhouse_types::{ErrorKind, Result};

use super::connection::Connection;

/// Leaves `CODE:UTF8` in a setting, both in hex, for each character beyond ASCII that has one byte,
/// or two if the encoding has such characters.
const LIST_CHARACTERS: &str = "do $$
    declare code text; pairs text[] := '{}';
    begin
        for code in
            select to_hex(first) from generate_series(128, 255) first
            union all
            select to_hex(first * 256 + second)
            from generate_series(142, 254) first, generate_series(161, 254) second
            where pg_encoding_max_length(pg_char_to_encoding(getdatabaseencoding())) > 1
        loop
            begin
                pairs := array_append(pairs, code || ':'
                    || encode(convert(decode(code, 'hex'), getdatabaseencoding(), 'UTF8'), 'hex'));
            exception when data_exception then null;
            end;
        end loop;
        perform set_config('rowhouse.characters', array_to_string(pairs, ' '), false);
    end $$";

/// A database's encoding.
#[derive(Debug, Default)]
pub(super) enum Charset {
    /// This goes for `SQL_ASCII` too, which loads can read only where it is valid UTF-8.
    #[default]
    Utf8,
    /// What each character of one or two bytes is in UTF-8. The rare longer ones are left out.
    Other(HashMap<Vec<u8>, String>),
}

impl Charset {
    pub async fn of(connection: &mut Connection) -> Result<Self> {
        let is_utf8 = "select getdatabaseencoding() in ('UTF8', 'SQL_ASCII')";
        if connection.one(is_utf8, &[]).await?.get(0) {
            return Ok(Self::Utf8);
        }
        match connection.script(LIST_CHARACTERS).await {
            Err(error) if error.kind() == ErrorKind::Denied => {
                return Ok(Self::Other(HashMap::new()));
            }
            other => other?,
        }
        let listed = connection.one("select current_setting('rowhouse.characters')", &[]).await?;
        let character = |pair: &str| {
            let (code, utf8) = pair.split_once(':')?;
            Some((hex::decode(code).ok()?, String::from_utf8(hex::decode(utf8).ok()?).ok()?))
        };
        Ok(Self::Other(listed.get::<_, &str>(0).split(' ').filter_map(character).collect()))
    }

    /// `None` if the text has a character that is not known.
    pub fn decode<'a>(&self, mut bytes: &'a [u8]) -> Option<Cow<'a, str>> {
        let Some(characters) = self.characters().filter(|_| !bytes.is_ascii()) else {
            return str::from_utf8(bytes).ok().map(Cow::Borrowed);
        };
        let mut text = String::with_capacity(2 * bytes.len());
        while let Some(&first) = bytes.first() {
            let mut length = 1;
            if first.is_ascii() {
                text.push(first.into());
            } else {
                length += usize::from(!characters.contains_key(&bytes[..1]));
                text.push_str(characters.get(bytes.get(..length)?)?);
            }
            bytes = &bytes[length..];
        }
        Some(text.into())
    }

    fn characters(&self) -> Option<&HashMap<Vec<u8>, String>> {
        if let Self::Other(characters) = self { Some(characters) } else { None }
    }
}
