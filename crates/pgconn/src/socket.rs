//! Opens the TCP connection or the Unix socket to one host.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use nix::unistd::User;
use rowhouse_runtime::cores::Settling;
use rowhouse_runtime::net::Socket;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::time::timeout;

use crate::config::Host;

/// The system's defaults would take two hours to find that a server has vanished in a failover.
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(10);
const KEEPALIVE_PROBES: u32 = 3;

/// How long Rowhouse's own connections let data go unacknowledged. A client's has no such limit,
/// because it would also end a session that only reads a large result slowly.
const USER_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub(crate) struct SocketOptions {
    pub has_keepalives: bool,
    pub idle: Option<Duration>,
    pub interval: Option<Duration>,
    pub probes: Option<u32>,
    pub user_timeout: Option<Duration>,
    /// The user whom the server behind a Unix socket must run as.
    pub peer: Option<String>,
}

impl SocketOptions {
    /// A name's addresses share `limit`, so that a silent one leaves time for the next.
    pub async fn open(
        &self,
        host: &Host,
        limit: Duration,
        is_own: bool,
    ) -> io::Result<Box<dyn Socket>> {
        if host.is_unix() {
            return Ok(Box::new(self.open_unix(host).await?));
        }
        let addresses: Vec<SocketAddr> = match host.address {
            Some(address) => vec![(address, host.port).into()],
            None => lookup_host((&*host.name, host.port)).await?.collect(),
        };
        let mut failure = io::Error::other("the name has no address");
        for address in &addresses {
            match timeout(limit / addresses.len() as u32, TcpStream::connect(address)).await {
                // Rowhouse's own connections are pooled, and so are used from any thread.
                Ok(Ok(socket)) if is_own => return Ok(Box::new(self.tune(socket, true)?)),
                Ok(Ok(socket)) => return Ok(Box::new(Settling::new(self.tune(socket, false)?))),
                Ok(Err(cause)) => failure = cause,
                Err(_) => failure = io::ErrorKind::TimedOut.into(),
            }
        }
        Err(failure)
    }

    async fn open_unix(&self, host: &Host) -> io::Result<UnixStream> {
        let socket = UnixStream::connect(format!("{}/.s.PGSQL.{}", host.name, host.port)).await?;
        if let Some(peer) = &self.peer
            && User::from_uid(socket.peer_cred()?.uid().into())?.is_none_or(|it| it.name != *peer)
        {
            return Err(io::Error::other(format!(
                "the server does not run as {peer}, as requirepeer demands"
            )));
        }
        Ok(socket)
    }

    fn tune(&self, socket: TcpStream, is_own: bool) -> io::Result<TcpStream> {
        socket.set_nodelay(true)?;
        let options = SockRef::from(&socket);
        if self.has_keepalives {
            let keepalive = TcpKeepalive::new()
                .with_time(self.idle.unwrap_or(KEEPALIVE_PERIOD))
                .with_interval(self.interval.unwrap_or(KEEPALIVE_PERIOD))
                .with_retries(self.probes.unwrap_or(KEEPALIVE_PROBES));
            options.set_tcp_keepalive(&keepalive)?;
        }
        if let limit @ Some(_) = self.user_timeout.or(is_own.then_some(USER_TIMEOUT)) {
            options.set_tcp_user_timeout(limit)?;
        }
        Ok(socket)
    }
}
