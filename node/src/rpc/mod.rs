//! The messages between nodes, and who may send what.

pub(crate) mod marks;
mod requests;
mod rights;
mod security;

use std::future::ready;
use std::io;
use std::net::SocketAddr;

use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_proto::peer::{Frame, Frames};
use rowhouse_runtime::net::{Incoming, Network};
use rowhouse_types::{Result, error};
use tonic::Streaming;

pub(crate) use self::requests::{BoundQuery, NodeRequest, SetNames};
pub(crate) use self::rights::Rights;
pub(crate) use self::security::{Security, SqlTls};

/// Binds a port. If that fails, the error names the `flag` that sets the address.
pub(crate) async fn listen(
    network: &dyn Network,
    address: SocketAddr,
    flag: &str,
) -> Result<Incoming> {
    network.listen(address).await.map_err(|cause| {
        let remedy = match cause.kind() {
            io::ErrorKind::AddrInUse => "stop what is using it, or choose another",
            _ => "choose another",
        };
        error!(Unavailable, "cannot listen on {address}: {cause}; {remedy} with {flag}")
    })
}

/// The batches of frames that a peer sends. The stream ends at the first failure.
pub(crate) fn frames(stream: Streaming<Frames>) -> BoxStream<'static, Vec<Frame>> {
    stream.scan((), |(), batch| ready(batch.ok().map(|batch| batch.frames))).boxed()
}
