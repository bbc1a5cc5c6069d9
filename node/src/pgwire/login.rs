//! Has PostgreSQL authenticate a client. The node decides nothing itself, and keeps no password.
//!
//! The exchange is normally just relayed. SCRAM over two TLS connections cannot be:
//!
//! 1. PostgreSQL offers to bind the exchange to its certificate.
//! 2. If the client is told so, it binds to the node's certificate, and PostgreSQL refuses that.
//! 3. If it is not, it says that it could have bound. PostgreSQL takes that for an attack.
//!
//! So unless the two have the same certificate, the node asks the client for its password, inside TLS,
//! and makes the exchange with PostgreSQL itself.

use std::io;

use rowhouse_pgconn::{Handshake, Request, receive};
use rowhouse_runtime::net::Socket;
use rowhouse_sql::wire;
use tokio::io::AsyncWriteExt;

use super::Port;

pub(super) const PROTOCOL_VIOLATION: &str = "08P01";
pub(super) const CANNOT_CONNECT_NOW: &str = "57P03";
pub(super) const NOT_AUTHORIZED: &str = "28000";

/// The bodies of the requests for a password as it is, and for SCRAM with no binding.
const ASK_PASSWORD: &[u8] = b"\0\0\0\x03";
const ASK_UNBOUND_SCRAM: &[u8] = b"\0\0\0\x0aSCRAM-SHA-256\0\0";

const PASSWORD_BYTES_MAX: usize = 64 << 10;

/// A client that has sent its startup message.
pub(super) struct Caller<'a> {
    pub socket: &'a mut Box<dyn Socket>,
    pub is_encrypted: bool,
    /// The whole message.
    pub startup: &'a [u8],
    pub user: &'a [u8],
}

/// Why a client is not let in: a SQLSTATE, and what it is told.
pub(super) struct Refusal(pub &'static str, pub String);

impl From<io::Error> for Refusal {
    fn from(cause: io::Error) -> Self {
        Self(PROTOCOL_VIOLATION, format!("the connection has failed: {cause}"))
    }
}

impl Port {
    /// Returns the client's connection to the origin, and what the client must be told next. The rest of
    /// the login is relayed.
    pub(super) async fn log_in(
        &self,
        caller: Caller<'_>,
    ) -> Result<(Box<dyn Socket>, Vec<u8>), Refusal> {
        let mut handshake = self.dial(caller.startup, true).await?;
        // The node's certificate may stand beside a client's password, but never in place of one.
        if handshake.request() == Request::Nothing && handshake.has_offered_certificate {
            handshake = self.dial(caller.startup, false).await?;
        }
        let mut greeting = std::mem::take(&mut handshake.preamble);
        match handshake.request() {
            Request::Nothing if self.access.is_remote => {
                let message = "PostgreSQL would let this role in from the Rowhouse node with no password, so anyone who can reach \
                    the node could; give the node's address a scram-sha-256 rule in pg_hba.conf";
                return Err(Refusal(NOT_AUTHORIZED, message.into()));
            }
            Request::Password
                if self.access.is_remote
                    && !caller.is_encrypted
                    && handshake.server_certificate.is_some() =>
            {
                let message = "PostgreSQL asks for this role's password as it is, and this connection has no TLS; \
                    set sslmode=require or stricter";
                return Err(Refusal(NOT_AUTHORIZED, message.into()));
            }
            Request::Scram { can_bind: true } if !caller.is_encrypted => {
                wire::put(&mut greeting, b'R', |out| out.extend(ASK_UNBOUND_SCRAM));
            }
            Request::Scram { can_bind: true } if !self.access.has_certificate_of(&handshake) => {
                answer_for(caller, greeting, &mut handshake).await?;
                greeting = handshake.message.bytes().to_vec();
            }
            _ => greeting.extend(handshake.message.bytes()),
        }
        Ok((handshake.socket, greeting))
    }

    /// A stranger from another machine is not told where the origin is.
    async fn dial(&self, startup: &[u8], may_identify: bool) -> Result<Handshake, Refusal> {
        self.wire.dial(startup, may_identify).await.map_err(|cause| {
            let detail = match self.access.is_remote {
                true => "; check that PostgreSQL is running, and run rowhouse doctor".to_owned(),
                false => format!(": {cause}"),
            };
            Refusal(CANNOT_CONNECT_NOW, format!("Rowhouse cannot reach its origin{detail}"))
        })
    }
}

/// Asks the client for its password, after `greeting`, and answers the origin with it.
async fn answer_for(
    caller: Caller<'_>,
    mut greeting: Vec<u8>,
    handshake: &mut Handshake,
) -> Result<(), Refusal> {
    wire::put(&mut greeting, b'R', |out| out.extend(ASK_PASSWORD));
    caller.socket.write_all(&greeting).await?;
    caller.socket.flush().await?;
    let reply = receive(caller.socket, PASSWORD_BYTES_MAX).await?;
    let body = reply.body();
    let password = body.strip_suffix(b"\0").filter(|_| reply.tag() == b'p');
    let password =
        password.ok_or_else(|| Refusal(PROTOCOL_VIOLATION, "a password was expected".into()))?;
    let answered = handshake.answer(&String::from_utf8_lossy(caller.user), password).await;
    answered.map_err(|cause| {
        Refusal(CANNOT_CONNECT_NOW, format!("Rowhouse cannot log in to its origin: {cause}"))
    })
}
