//! The network seam: every connection between processes is made through a [`Network`].

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream, StreamExt};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::{Channel, Endpoint, Uri};
use tower::util::BoxService;

use crate::connection_task::ConnectionTask;
use crate::cores::Settling;
pub use crate::rewound::Rewound;
use crate::token::Token;
use rowhouse_types::{Result, error, root_cause};

/// How long a connection may take to open.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// How often an HTTP/2 connection is pinged, and how long the answer may take.
pub const KEEP_ALIVE: Duration = Duration::from_secs(3);

/// HTTP/2's flow-control window, for each stream and each connection.
pub const WINDOW_BYTES: u32 = 4 << 20;

/// A byte stream to another process.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// The connections that a listener accepts.
pub type Incoming = BoxStream<'static, io::Result<Box<dyn Socket>>>;

/// Opens and accepts connections.
#[async_trait]
pub trait Network: Send + Sync + 'static {
    /// Connects to `host:port`.
    async fn dial(&self, address: &str) -> io::Result<Box<dyn Socket>>;

    /// Starts listening.
    async fn listen(&self, address: SocketAddr) -> io::Result<Incoming>;
}

/// The real network.
pub struct Tcp;

#[async_trait]
impl Network for Tcp {
    async fn dial(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(without_delay(TcpStream::connect(address).await?)?))
    }

    async fn listen(&self, address: SocketAddr) -> io::Result<Incoming> {
        let accept = |listener: TcpListener| async move {
            let socket = listener.accept().await.and_then(|(socket, _)| without_delay(socket));
            let socket = socket.map(|socket| Box::new(Settling::new(socket)) as Box<dyn Socket>);
            if socket.is_err() {
                // Out of file descriptors, most likely. Trying again at once would spin.
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            Some((socket, listener))
        };
        Ok(stream::unfold(TcpListener::bind(address).await?, accept).boxed())
    }
}

fn without_delay(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true).map(|()| socket)
}

/// How to reach nodes, and what to show them.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct Dialer {
    pub network: Arc<dyn Network>,
    pub token: Option<Token>,
}

impl Dialer {
    /// A call that carries the token.
    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        if let Some(token) = &self.token {
            request.metadata_mut().insert("authorization", token.header());
        }
        request
    }
}

/// Opens a gRPC channel to `host:port`.
pub async fn connect(network: &Arc<dyn Network>, address: &str) -> Result<Channel> {
    let endpoint = endpoint();
    let channel = endpoint.connect_with_connector(connector(network, address));
    match tokio::time::timeout(CONNECT_TIMEOUT, channel).await {
        Ok(Ok(channel)) => Ok(channel),
        Ok(Err(cause)) => Err(error!(Unavailable, "{address}: {}", root_cause(&cause))),
        Err(_) => Err(error!(Unavailable, "{address}: no answer in {CONNECT_TIMEOUT:?}")),
    }
}

/// As [`connect`], but it connects only when it is first used.
pub fn connect_lazily(network: &Arc<dyn Network>, address: &str) -> Channel {
    endpoint().connect_with_connector_lazy(connector(network, address))
}

fn endpoint() -> Endpoint {
    Endpoint::from_static("http://rowhouse")
        .executor(ConnectionTask::spawn())
        .http2_keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
}

type Connector = BoxService<Uri, TokioIo<Box<dyn Socket>>, io::Error>;

fn connector(network: &Arc<dyn Network>, address: &str) -> Connector {
    let (network, address) = (network.clone(), address.to_owned());
    BoxService::new(tower::service_fn(move |_| {
        let (network, address) = (network.clone(), address.clone());
        async move {
            tokio::time::timeout(CONNECT_TIMEOUT, network.dial(&address)).await?.map(TokioIo::new)
        }
    }))
}

/// Checks that `address` has the form `host:port`.
pub fn check_address(address: &str) -> Result<()> {
    match address.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
        {
            Ok(())
        }
        _ => Err(error!(
            Invalid,
            "{address:?} is not an address; write HOST:PORT, like 127.0.0.1:7400"
        )),
    }
}
