//! The network seam and chitchat's transport, over turmoil.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use chitchat::ChitchatEnvelope;
use chitchat::transport::{RecvOutcome, SendOutcome, Socket as GossipSocket, Transport};
use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use rowhouse_proto::net::{Incoming, Network, Socket};
use turmoil::net::{TcpListener, TcpStream, UdpSocket};

pub struct SimNetwork;

#[async_trait]
impl Network for SimNetwork {
    async fn dial(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        let address: SocketAddr = address.parse().map_err(io::Error::other)?;
        Ok(Box::new(TcpStream::connect(address).await?))
    }

    async fn listen(&self, address: SocketAddr) -> io::Result<Incoming> {
        let accept = |listener: TcpListener| async move {
            let socket = listener.accept().await.map(|(socket, _)| Box::new(socket) as _);
            Some((socket, listener))
        };
        Ok(stream::unfold(TcpListener::bind(address).await?, accept).boxed())
    }
}

/// Chitchat's codec is private, so each message is parked here and only its ticket is sent.
#[derive(Clone, Default)]
pub struct SimGossip(Arc<Mutex<Parked>>);

#[derive(Default)]
struct Parked {
    last_ticket: u64,
    envelopes: BTreeMap<u64, ChitchatEnvelope>,
}

struct Mailbox {
    socket: UdpSocket,
    parked: SimGossip,
}

#[async_trait]
impl Transport for SimGossip {
    async fn open(&self, address: SocketAddr) -> anyhow::Result<Box<dyn GossipSocket>> {
        Ok(Box::new(Mailbox { socket: UdpSocket::bind(address).await?, parked: self.clone() }))
    }
}

#[async_trait]
impl GossipSocket for Mailbox {
    fn local_addr(&self) -> anyhow::Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    async fn send(
        &mut self,
        to: SocketAddr,
        envelope: ChitchatEnvelope,
    ) -> anyhow::Result<SendOutcome> {
        let ticket = {
            let parked = &mut *self.parked.0.lock();
            parked.last_ticket += 1;
            parked.envelopes.insert(parked.last_ticket, envelope);
            parked.last_ticket
        };
        Ok(SendOutcome { num_bytes_sent: self.socket.send_to(&ticket.to_le_bytes(), to).await? })
    }

    async fn recv(&mut self) -> anyhow::Result<RecvOutcome> {
        loop {
            let mut ticket = [0; 8];
            let (num_bytes_received, from_addr) = self.socket.recv_from(&mut ticket).await?;
            if let Some(envelope) =
                self.parked.0.lock().envelopes.remove(&u64::from_le_bytes(ticket))
            {
                return Ok(RecvOutcome { from_addr, envelope, num_bytes_received });
            }
        }
    }
}
