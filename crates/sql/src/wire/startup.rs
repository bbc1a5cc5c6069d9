//! A connection's first message, which has no tag.

use bytes::Buf;

use super::{Malformed, string};

/// The largest startup packet, as in PostgreSQL.
const BYTES_MAX: usize = 10_000;

/// What a client opens with.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Startup<'a> {
    /// The client asks for TLS.
    Tls,
    /// The client asks for GSSAPI encryption.
    Gss,
    /// It cancels another connection's query.
    Cancel,
    /// It starts a session.
    Session {
        /// The role that it logs in as.
        user: &'a [u8],
        /// The database that it asks for.
        database: &'a [u8],
        /// Whether it asks for the replication protocol.
        is_replication: bool,
    },
}

impl<'a> Startup<'a> {
    /// How many bytes follow the four that give the length.
    pub fn length(header: [u8; 4]) -> Result<usize, Malformed> {
        match u32::from_be_bytes(header) as usize {
            length @ 8..=BYTES_MAX => Ok(length - 4),
            _ => Err(Malformed::Body("the startup message's length")),
        }
    }

    /// Reads those bytes.
    pub fn read(mut body: &'a [u8]) -> Result<Self, Malformed> {
        Self::take(&mut body)
            .filter(|_| body.is_empty())
            .ok_or(Malformed::Body("the startup message"))
    }

    fn take(body: &mut &'a [u8]) -> Option<Self> {
        match (body.try_get_u16().ok()?, body.try_get_u16().ok()?) {
            (1234, 5678) => return Some(std::mem::take(body)).map(|_| Self::Cancel),
            (1234, 5679) => return Some(Self::Tls),
            (1234, 5680) => return Some(Self::Gss),
            (3, _) => {}
            _ => return None,
        }
        let (mut user, mut database, mut is_replication) = (&b""[..], &b""[..], false);
        loop {
            match string(body)? {
                b"" => break,
                b"user" => user = string(body)?,
                b"database" => database = string(body)?,
                b"replication" => {
                    is_replication = !matches!(string(body)?, b"false" | b"off" | b"no" | b"0")
                }
                _ => drop(string(body)?),
            }
        }
        Some(Self::Session {
            user,
            database: if database.is_empty() { user } else { database },
            is_replication,
        })
    }
}
