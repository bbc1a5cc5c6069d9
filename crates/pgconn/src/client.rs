//! Hands a session that has logged in to tokio-postgres.
//!
//! That crate insists on starting a session itself. So its startup message is thrown away, and it is
//! read the welcome that the server has already given.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use rowhouse_runtime::net::{Rewound, Socket};
use rowhouse_types::{Result, error, root_cause};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, NoTls};

use crate::Session;

struct Started(Rewound<Box<dyn Socket>>);

impl Session {
    /// The client, and the task that must run for it to work. That ends when the connection does.
    pub async fn into_client(self) -> Result<(Client, impl Future<Output = ()> + Send + use<>)> {
        let mut config = tokio_postgres::Config::new();
        config.user("").ssl_mode(SslMode::Disable);
        let started = config.connect_raw(Started(Rewound::new(self.welcome, self.socket)), NoTls);
        let (client, driver) = started.await.map_err(|cause| {
            error!(Unavailable, "the origin's greeting cannot be read: {}", root_cause(&cause))
        })?;
        Ok((client, async { drop(driver.await) }))
    }
}

impl AsyncRead for Started {
    fn poll_read(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(poller, buffer)
    }
}

impl AsyncWrite for Started {
    fn poll_write(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self.0.has_caught_up() {
            true => Pin::new(&mut self.0).poll_write(poller, bytes),
            false => Poll::Ready(Ok(bytes.len())),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(poller)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(poller)
    }
}
