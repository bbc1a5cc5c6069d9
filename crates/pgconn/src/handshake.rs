//! The start of a session: the startup message, and the answer to the server's request for a password.
//!
//! Nothing is read beyond the message that is wanted, so the socket can be handed on at any point.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use postgres_protocol::message::frontend;
use rowhouse_runtime::net::Socket;
use rowhouse_types::{Error, ErrorKind, Result, error};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use crate::tls::{Encrypted, end_point_hash};

/// The names that `require_auth` may list.
pub(crate) const METHODS: [&str; 7] =
    ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

/// The most that a server may send at each stage of a login.
pub(crate) const LOGIN_BYTES_MAX: usize = 64 << 10;

/// When a SCRAM login is bound to the server's certificate.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Binding {
    Never,
    IfOffered,
    Always,
}

/// What a login must be like, so that a server in the middle cannot ask for a weaker one.
#[derive(Clone)]
pub(crate) struct Demands {
    pub binding: Binding,
    pub methods: Vec<&'static str>,
}

/// One message from the server, with its tag and its length.
#[derive(Clone)]
pub struct Message(Bytes);

/// What the server has last asked of a session that is starting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    /// It asks nothing more, and lets the session in.
    Nothing,
    /// It has refused the session.
    Refusal,
    /// It asks for the password as it is.
    Password,
    /// It asks for an MD5 hash of the password.
    Md5,
    /// It asks for a SCRAM exchange.
    Scram {
        /// Whether that can be bound to its certificate.
        can_bind: bool,
    },
    /// It asks for something else, such as a Kerberos ticket.
    Other,
}

/// A connection whose startup message has been answered.
pub struct Handshake {
    /// The connection, inside TLS if there is any.
    pub socket: Box<dyn Socket>,
    /// What the server said ahead of its first request, such as which protocol version it has.
    pub preamble: Vec<u8>,
    /// The server's latest request, or its refusal.
    pub message: Message,
    /// The server's certificate, if the connection has TLS.
    pub server_certificate: Option<Vec<u8>>,
    /// Whether the server could have seen a certificate of this side's.
    pub has_offered_certificate: bool,
    pub(crate) binding: Binding,
}

impl Message {
    /// The byte that says what kind of message it is.
    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    /// All of it, as it came.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// What follows its length.
    pub fn body(&self) -> Bytes {
        self.0.slice(5..)
    }

    /// One field of an error, such as `C` for its SQLSTATE. It is empty if there is none.
    pub fn field(&self, code: u8) -> String {
        let field = self.0[5..].split(|&byte| byte == 0).find_map(|it| it.strip_prefix(&[code]));
        String::from_utf8_lossy(field.unwrap_or_default()).into_owned()
    }

    /// An error's message and its detail.
    pub fn words(&self) -> String {
        let words = [self.field(b'M'), self.field(b'D')];
        words.into_iter().filter(|it| !it.is_empty()).collect::<Vec<_>>().join(": ")
    }

    /// The error for a refusal to start a session.
    pub(crate) fn refusal(&self) -> Error {
        let (code, words) = (self.field(b'C'), self.words());
        let (kind, remedy) = match (&*code, code.get(..2).unwrap_or_default()) {
            _ if words.starts_with("unsupported startup parameter") => return pooled(),
            ("28P01", _) => (ErrorKind::Denied, "correct the password"),
            ("28000", _) => (
                ErrorKind::Denied,
                "check that the role may log in, and that pg_hba.conf admits it with this sslmode",
            ),
            ("3D000", _) => (ErrorKind::Invalid, "correct the name of the database"),
            ("42501", _) => (ErrorKind::Denied, "grant that to the role"),
            ("53300", _) => (ErrorKind::Unavailable, "raise that limit, or end some connections"),
            (_, "22" | "42") => (ErrorKind::Invalid, "correct the origin's options"),
            _ => return error!(Unavailable, "{words}"),
        };
        Error::new(kind, format!("{words}; {remedy}"))
    }
}

/// The error for an origin that turns out to be a pooler.
pub fn pooled() -> Error {
    error!(
        Invalid,
        "this is a pooler such as PgBouncer, which does not keep a session's settings or stream \
         changes; give --origin the address of PostgreSQL itself, and put the pooler in front of \
         Rowhouse's SQL port"
    )
}

impl Handshake {
    /// Sends a whole startup message over a connection with no TLS, and waits for the answer.
    pub async fn begin(mut socket: Box<dyn Socket>, startup: &[u8]) -> io::Result<Self> {
        socket.write_all(startup).await?;
        socket.flush().await?;
        let (preamble, message) = next_request(&mut socket).await?;
        let (server_certificate, has_offered_certificate) = Default::default();
        let binding = Binding::IfOffered;
        Ok(Self { socket, preamble, message, server_certificate, has_offered_certificate, binding })
    }

    pub(crate) async fn begin_encrypted(link: Encrypted, startup: &[u8]) -> io::Result<Self> {
        Ok(Self {
            server_certificate: Some(link.server_certificate.to_vec()),
            has_offered_certificate: link.has_offered_certificate,
            ..Self::begin(link.socket, startup).await?
        })
    }

    /// What [`Handshake::message`] asks for.
    pub fn request(&self) -> Request {
        let mut body = self.message.body();
        let code = body.try_get_u32();
        let offers = |name: &str| body.split(|&byte| byte == 0).any(|it| it == name.as_bytes());
        // The codes are those of the protocol's Authentication messages.
        match (self.message.tag(), code) {
            (b'E', _) => Request::Refusal,
            (_, Ok(0)) => Request::Nothing,
            (_, Ok(3)) => Request::Password,
            (_, Ok(5)) => Request::Md5,
            (_, Ok(10)) if offers(SCRAM_SHA_256) => {
                Request::Scram { can_bind: offers(SCRAM_SHA_256_PLUS) }
            }
            _ => Request::Other,
        }
    }

    /// Answers the request with a password. The request is then `Nothing` or `Refusal`.
    pub async fn answer(&mut self, user: &str, password: &[u8]) -> Result<()> {
        let hash = self.server_certificate.as_deref().and_then(end_point_hash);
        let hash = hash.filter(|_| self.binding != Binding::Never);
        match (self.request(), hash) {
            (Request::Refusal, _) => return Ok(()),
            (Request::Scram { can_bind: true }, Some(hash)) => {
                let binding = ChannelBinding::tls_server_end_point(hash);
                self.prove(SCRAM_SHA_256_PLUS, ScramSha256::new(password, binding)).await?;
            }
            _ if self.binding == Binding::Always => {
                return Err(error!(
                    Denied,
                    "the login cannot be bound to the server's certificate; use SCRAM over TLS, \
                     or remove channel_binding=require"
                ));
            }
            (Request::Nothing, _) => return Ok(()),
            (Request::Scram { .. }, hash) => {
                // A server whose offer to bind has been removed on the way will see that, and refuse.
                let binding =
                    hash.map_or(ChannelBinding::unsupported(), |_| ChannelBinding::unrequested());
                self.prove(SCRAM_SHA_256, ScramSha256::new(password, binding)).await?;
            }
            (Request::Password, _) => {
                self.say(|out| frontend::password_message(password, out)).await?
            }
            (Request::Md5, _) => {
                let salt = self.message.body()[4..].try_into().map_err(|_| out_of_order())?;
                let hash = md5_hash(user.as_bytes(), password, salt);
                self.say(|out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            (Request::Other, _) => {
                return Err(error!(
                    Denied,
                    "the server asks for a kind of authentication that Rowhouse lacks; give its \
                     role scram-sha-256 in pg_hba.conf"
                ));
            }
        }
        match self.request() {
            Request::Nothing | Request::Refusal => Ok(()),
            _ => Err(out_of_order()),
        }
    }

    /// In SCRAM the server proves that it knows the password too, so no step may be left out.
    async fn prove(&mut self, mechanism: &str, mut scram: ScramSha256) -> Result<()> {
        let disproved = |cause| error!(Denied, "the server's part of the login is wrong: {cause}");
        self.say(|out| frontend::sasl_initial_response(mechanism, scram.message(), out)).await?;
        let Some(challenge) = self.step(11)? else { return Ok(()) };
        scram.update(&challenge).map_err(disproved)?;
        self.say(|out| frontend::sasl_response(scram.message(), out)).await?;
        let Some(proof) = self.step(12)? else { return Ok(()) };
        scram.finish(&proof).map_err(disproved)?;
        self.say(|_| Ok(())).await
    }

    /// The data of the step with this code. `None` if the server has refused instead.
    fn step(&self, code: u32) -> Result<Option<Bytes>> {
        let mut body = self.message.body();
        match self.message.tag() {
            b'E' => Ok(None),
            _ if body.try_get_u32().ok() == Some(code) => Ok(Some(body)),
            _ => Err(out_of_order()),
        }
    }

    /// Sends a message, and waits for the next request.
    async fn say(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        let mut out = BytesMut::new();
        write(&mut out).map_err(broken)?;
        self.socket.write_all(&out).await.map_err(broken)?;
        self.socket.flush().await.map_err(broken)?;
        (_, self.message) = next_request(&mut self.socket).await.map_err(broken)?;
        Ok(())
    }
}

impl Demands {
    pub fn check(&self, request: Request) -> Result<()> {
        let method = match request {
            Request::Nothing => "none",
            Request::Password => "password",
            Request::Md5 => "md5",
            Request::Scram { .. } => "scram-sha-256",
            Request::Refusal | Request::Other => return Ok(()),
        };
        match self.methods.contains(&method) {
            true => Ok(()),
            false => Err(error!(
                Denied,
                "the server's method of authentication is {method}, which require_auth rules out; \
                 change that or pg_hba.conf"
            )),
        }
    }
}

/// The next message, which may have up to `bytes_max` bytes.
pub async fn receive(
    socket: &mut (impl AsyncRead + Unpin),
    bytes_max: usize,
) -> io::Result<Message> {
    let mut header = [0; 5];
    socket.read_exact(&mut header).await?;
    let length = (&header[1..]).get_u32() as usize;
    if !(4..=bytes_max).contains(&length) {
        return Err(io::Error::other("a message of an impossible length has come"));
    }
    let mut bytes = vec![0; 1 + length];
    bytes[..5].copy_from_slice(&header);
    socket.read_exact(&mut bytes[5..]).await?;
    Ok(Message(bytes.into()))
}

/// All that comes before the next request or refusal, and then that.
async fn next_request(socket: &mut Box<dyn Socket>) -> io::Result<(Vec<u8>, Message)> {
    let mut before = Vec::new();
    loop {
        let message = receive(socket, LOGIN_BYTES_MAX.saturating_sub(before.len())).await?;
        if matches!(message.tag(), b'R' | b'E') {
            return Ok((before, message));
        }
        before.extend(message.bytes());
    }
}

/// An alert of TLS 1.3, such as that for a client's certificate, comes only after the handshake.
pub(crate) fn broken(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::InvalidData => {
            error!(Denied, "TLS failed: {cause}; check sslcert and sslkey")
        }
        io::ErrorKind::UnexpectedEof => error!(Unavailable, "the server closed the connection"),
        _ => error!(Unavailable, "{cause}"),
    }
}

fn out_of_order() -> Error {
    error!(Denied, "the server has not followed the steps of a login; check that it is PostgreSQL")
}
