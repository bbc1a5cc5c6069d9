//! A machine's kernel, which is a turmoil host, and the seams through which its processes use it.
//!
//! The kernel goes on while a process is frozen: it accepts connections and buffers what arrives.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use async_trait::async_trait;
use chitchat::transport::{Socket as GossipSocket, Transport};
use chitchat::{ChitchatMessage, Deserializable, Serializable};
use futures_util::stream::{self, StreamExt};

use rowhouse_runtime::net::{Incoming, Network, Socket};
use tokio::io::DuplexStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_local};
use turmoil::net::{TcpListener, TcpStream, UdpSocket};

/// For each direction of a connection.
const BUFFER_BYTES: usize = 256 << 10;
/// For system calls, connections that are not yet accepted, and datagrams.
const QUEUE_LENGTH: usize = 256;

/// A process's way to its machine's kernel.
#[derive(Clone)]
pub struct Kernel(mpsc::Sender<SystemCall>);

enum SystemCall {
    Dial(SocketAddr, oneshot::Sender<io::Result<DuplexStream>>),
    /// The port is closed when the receiver is dropped.
    Listen(u16, mpsc::Sender<DuplexStream>),
    Gossip(u16, mpsc::Receiver<Letter>, mpsc::Sender<Letter>),
}

/// A gossip message, and where it is going or has come from.
type Letter = (SocketAddr, ChitchatMessage);

struct Mailbox {
    outgoing: mpsc::Sender<Letter>,
    incoming: mpsc::Receiver<Letter>,
}

impl Kernel {
    /// Returns with it what the turmoil host must run.
    pub(super) fn new() -> (Self, impl Future<Output = turmoil::Result>) {
        let (kernel, calls) = mpsc::channel(QUEUE_LENGTH);
        (Self(kernel), serve(calls))
    }

    async fn call(&self, call: SystemCall) -> io::Result<()> {
        self.0.send(call).await.map_err(|_| io::ErrorKind::NetworkDown.into())
    }
}

async fn serve(mut calls: mpsc::Receiver<SystemCall>) -> turmoil::Result {
    let (mut tcp, mut udp) = (BTreeMap::new(), None);
    while let Some(call) = calls.recv().await {
        match call {
            SystemCall::Dial(address, reply) => drop(spawn_local(async move {
                drop(reply.send(TcpStream::connect(address).await.map(attach)));
            })),
            SystemCall::Listen(port, accepted) => {
                unbind(tcp.remove(&port)).await;
                let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await?;
                tcp.insert(port, spawn_local(accept(listener, accepted)));
            }
            SystemCall::Gossip(port, outgoing, incoming) => {
                unbind(udp.take()).await;
                let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port)).await?;
                udp = Some(spawn_local(gossip(socket, outgoing, incoming)));
            }
        }
    }
    Ok(())
}

/// Frees a port that an earlier process had.
async fn unbind(task: Option<JoinHandle<()>>) {
    if let Some(task) = task {
        task.abort();
        drop(task.await);
    }
}

async fn accept(listener: TcpListener, accepted: mpsc::Sender<DuplexStream>) {
    loop {
        tokio::select! {
            biased;
            () = accepted.closed() => return,
            Ok((socket, _)) = listener.accept() => drop(accepted.try_send(attach(socket))),
        }
    }
}

/// Returns the process's end of a connection. When either side closes, so does the other.
fn attach(socket: TcpStream) -> DuplexStream {
    let (ours, theirs) = tokio::io::duplex(BUFFER_BYTES);
    let ((mut sent, mut received), (mut from_net, mut to_net)) =
        (tokio::io::split(ours), socket.into_split());
    spawn_local(async move {
        tokio::select! {
            biased;
            _ = tokio::io::copy(&mut sent, &mut to_net) => {}
            _ = tokio::io::copy(&mut from_net, &mut received) => {}
        }
    });
    theirs
}

async fn gossip(
    socket: UdpSocket,

    mut outgoing: mpsc::Receiver<Letter>,
    incoming: mpsc::Sender<Letter>,
) {
    let mut datagram = vec![0; 1 << 16];
    loop {
        tokio::select! {
            biased;
            letter = outgoing.recv() => {
                let Some((to, message)) = letter else { return };
                drop(socket.send_to(&message.serialize_to_vec(), to).await);
            }
            Ok((length, from)) = socket.recv_from(&mut datagram) => {
                if let Ok(message) = ChitchatMessage::deserialize(&mut &datagram[..length]) {
                    drop(incoming.try_send((from, message)));
                }
            }
        }
    }
}

#[async_trait]
impl Network for Kernel {
    async fn dial(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        let (reply, replied) = oneshot::channel();
        self.call(SystemCall::Dial(address.parse().map_err(io::Error::other)?, reply)).await?;
        Ok(Box::new(replied.await.map_err(io::Error::other)??))
    }

    async fn listen(&self, address: SocketAddr) -> io::Result<Incoming> {
        let (accepted, mut sockets) = mpsc::channel(QUEUE_LENGTH);
        self.call(SystemCall::Listen(address.port(), accepted)).await?;
        let sockets = stream::poll_fn(move |context| sockets.poll_recv(context));
        Ok(sockets.map(|socket| Ok(Box::new(socket) as _)).boxed())
    }
}

#[async_trait]
impl Transport for Kernel {
    async fn open(&self, address: SocketAddr) -> anyhow::Result<Box<dyn GossipSocket>> {
        let ((outgoing, to_send), (arrived, incoming)) =
            (mpsc::channel(QUEUE_LENGTH), mpsc::channel(QUEUE_LENGTH));
        self.call(SystemCall::Gossip(address.port(), to_send, arrived)).await?;
        Ok(Box::new(Mailbox { outgoing, incoming }))
    }
}

#[async_trait]
impl GossipSocket for Mailbox {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> anyhow::Result<()> {
        drop(self.outgoing.try_send((to, message)));
        Ok(())
    }

    async fn recv(&mut self) -> anyhow::Result<Letter> {
        self.incoming.recv().await.ok_or_else(|| anyhow::anyhow!("the port is closed"))
    }
}
