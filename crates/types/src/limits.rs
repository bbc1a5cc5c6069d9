//! Limits that clients and nodes both know. `docs/limits.md` lists them for users.

use std::time::Duration;

use crate::{Error, Result, Row, error};

/// The most SQL connections, and the most library clients, of a node that is not told otherwise.
pub const CONNECTIONS_DEFAULT: usize = 8192;

/// The largest request, and the largest reply.
pub const CALL_BYTES: usize = 32 << 20;

/// The largest gRPC message: a batch that ends with the largest call.
pub const MESSAGE_BYTES: usize = 2 * CALL_BYTES;

/// The largest row that is cached. A larger one is read from the origin every time.
pub const CACHED_ROW_BYTES: usize = 1 << 20;

/// The most keys in one read.
pub const READ_KEYS: usize = 10_000;

/// The most writes in one transaction, and the most reads.
const TRANSACTION_STEPS: usize = 10_000;

/// The most that a transaction may read and write.
const TRANSACTION_BYTES: usize = 16 << 20;

/// The longest that a transaction may last.
pub const TRANSACTION_TIME: Duration = Duration::from_secs(60);

/// The longest that a call may be given. It is far below the life of a commit's receipt.
pub const TIMEOUT_MAX: Duration = Duration::from_secs(60);

/// How long a call is given unless its caller says otherwise.
pub const TIMEOUT_DEFAULT: Duration = Duration::from_secs(10);

/// The error for a request over [`CALL_BYTES`].
pub fn call_too_large() -> Error {
    error!(TooLarge, "a call may have {} MiB at most; send less at a time", CALL_BYTES >> 20)
}

/// Fails if a read has more than [`READ_KEYS`].
pub fn check_read_keys(count: usize) -> Result<()> {
    match count <= READ_KEYS {
        true => Ok(()),
        false => Err(error!(
            TooLarge,
            "a read may have {READ_KEYS} keys at most; ask for fewer at a time"
        )),
    }
}

/// Adds a row to the bytes of a reply, and fails once that is over [`CALL_BYTES`].
#[inline]
pub fn count_reply(bytes: usize, row: &Row) -> Result<usize> {
    match bytes + row.bytes().len() + 8 {
        bytes if bytes <= CALL_BYTES => Ok(bytes),
        _ => Err(error!(
            TooLarge,
            "the rows come to more than {} MiB; ask for fewer at a time",
            CALL_BYTES >> 20
        )),
    }
}

/// Fails if a transaction is too large.
pub fn check_transaction(writes: usize, reads: usize, bytes: usize) -> Result<()> {
    let excess = match () {
        () if writes > TRANSACTION_STEPS => format!("{TRANSACTION_STEPS} writes"),
        () if reads > TRANSACTION_STEPS => format!("{TRANSACTION_STEPS} reads"),
        () if bytes > TRANSACTION_BYTES => {
            format!("{} MiB of reads and writes", TRANSACTION_BYTES >> 20)
        }
        () => return Ok(()),
    };
    Err(error!(TooLarge, "a transaction may have {excess} at most; split it up"))
}
