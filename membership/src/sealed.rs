//! Gossip that only holders of the token can read or write.
//!
//! A datagram is a version, a random nonce, and the message under ChaCha20-Poly1305. Anything else
//! is dropped unanswered. A replay only repeats old heartbeats, which count for nothing.
//!
//! A node seals with its first token and opens with any, so gossip goes on while the token is replaced.

use std::io::ErrorKind::{ConnectionRefused, ConnectionReset, OutOfMemory};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use chitchat::transport::{Socket, Transport};
use chitchat::{ChitchatMessage, Deserializable, Serializable};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};
use rowhouse_runtime::token::{Token, Tokens};
use tokio::net::UdpSocket;
use tokio::sync::watch;

const VERSION: u8 = 1;
const DATAGRAM_BYTES: usize = 1 << 16;

/// A gossip transport that encrypts and authenticates each message.
pub struct Sealed(watch::Receiver<Arc<Tokens>>);

struct SealedSocket {
    keys: Keys,
    socket: UdpSocket,
    input: Vec<u8>,
}

/// A key for each of the node's tokens, in their order.
struct Keys {
    tokens: watch::Receiver<Arc<Tokens>>,
    derived: Vec<LessSafeKey>,
}

impl Sealed {
    /// Makes a transport whose keys are derived from the tokens, as those are at each moment.
    pub fn new(tokens: watch::Receiver<Arc<Tokens>>) -> Self {
        Self(tokens)
    }
}

impl Keys {
    fn current(&mut self) -> &[LessSafeKey] {
        let tokens = self.tokens.borrow_and_update();
        if tokens.has_changed() || self.derived.is_empty() {
            self.derived = tokens.iter().map(derive).collect();
        }
        &self.derived
    }
}

fn derive(token: &Token) -> LessSafeKey {
    let secret = Salt::new(HKDF_SHA256, b"rowhouse gossip").extract(token.expose().as_bytes());
    let key = secret.expand(&[], &CHACHA20_POLY1305).expect("one key is not too long");
    LessSafeKey::new(key.into())
}

#[async_trait]
impl Transport for Sealed {
    async fn open(&self, address: SocketAddr) -> anyhow::Result<Box<dyn Socket>> {
        let socket = UdpSocket::bind(address).await?;
        let keys = Keys { tokens: self.0.clone(), derived: Vec::new() };
        Ok(Box::new(SealedSocket { keys, socket, input: vec![0; DATAGRAM_BYTES] }))
    }
}

#[async_trait]
impl Socket for SealedSocket {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> anyhow::Result<()> {
        let (nonce, mut body) = (rand::random::<[u8; NONCE_LEN]>(), message.serialize_to_vec());
        let key = self.keys.current().first().context("there is no token to seal gossip with")?;
        let sealed = key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut body,
        );
        anyhow::ensure!(sealed.is_ok(), "a gossip message is too long");

        self.socket.send_to(&[&[VERSION], &nonce[..], &body].concat(), to).await?;
        Ok(())
    }

    async fn recv(&mut self) -> anyhow::Result<(SocketAddr, ChitchatMessage)> {
        loop {
            let (length, from) = match self.socket.recv_from(&mut self.input).await {
                Err(error)
                    if matches!(
                        error.kind(),
                        ConnectionRefused | ConnectionReset | OutOfMemory
                    ) =>
                {
                    continue;
                }
                received => received?,
            };
            // Opening overwrites the datagram even if it fails, so each key gets a copy.
            let open_with = |key| open(key, &mut self.input[..length].to_vec());
            if let Some(message) = self.keys.current().iter().find_map(open_with) {
                return Ok((from, message));
            }
        }
    }
}

fn open(key: &LessSafeKey, datagram: &mut [u8]) -> Option<ChitchatMessage> {
    let [VERSION, rest @ ..] = datagram else { return None };
    let (nonce, sealed) = rest.split_first_chunk_mut()?;
    let body =
        key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), sealed).ok()?;
    ChitchatMessage::deserialize(&mut &*body).ok()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rowhouse_types::{ClusterId, NodeId};

    use super::*;
    use crate::{Gossip, UdpTransport};

    #[tokio::test]
    async fn a_forger_who_knows_the_cluster_is_neither_heard_nor_answered() {
        let sealed =
            |token| Box::new(Sealed::new(watch::channel(Tokens::new(token).unwrap().into()).1));
        let transports: [Box<dyn Transport>; 4] =
            [sealed("old\nnew"), sealed("wrong"), Box::new(UdpTransport), sealed("new\nold")];
        let (mut nodes, mut seeds) = (Vec::new(), Vec::new());
        for (id, transport) in (0..).zip(transports) {
            let address = UdpSocket::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap();
            nodes.push(
                Gossip::start(
                    &*transport,
                    ClusterId(7),
                    (NodeId(id), address),
                    1,
                    address,
                    seeds.clone(),
                )
                .await
                .unwrap(),
            );
            seeds.push(address.to_string());
        }
        let alive =
            |node: usize| nodes[node].alive().into_keys().map(|id| id.0).collect::<Vec<_>>();
        let met = async {
            while alive(0).len() + alive(3).len() < 4 {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(20), met).await.unwrap();
        tokio::time::sleep(Duration::from_millis(500)).await;
        assert_eq!([0, 1, 2, 3].map(alive), [vec![0, 3], vec![1], vec![2], vec![0, 3]]);
    }
}
