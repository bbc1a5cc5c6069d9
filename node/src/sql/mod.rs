//! The SQL port: PostgreSQL's wire protocol, with answers from memory where they are certainly the
//! same, and all else passed on.
//!
//! Each client has a connection of its own to the origin, which authenticates it. A `session`
//! relays between the two: `dispatch` takes the client's messages, and `replies` follows what the
//! origin still owes. Each statement gets an `appraisal`, from its shape's `analysis` and the
//! session's state. If that allows, it is looked for in `memory`: the holder's `sets`, or `results`.

mod analysis;
mod appraisal;
mod dispatch;
mod execution;
mod explain;
mod memory;
mod pipe;
mod replies;
mod results;
mod session;
mod sets;
mod shapes;
mod startup;
mod statements;

mod vetting;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::StreamExt;
use rowhouse_origin::Wire;
use rowhouse_proto::Result;
use rowhouse_proto::net::{Incoming, Network};
use tokio::sync::Semaphore;

use self::analysis::Analyses;
use self::results::Results;
use self::sets::Fills;
use self::startup::Door;
use crate::Options;
use crate::context::Context;
use crate::identity::unbindable;

pub(crate) use self::shapes::{Shapes, outlines, report};

/// The most clients that are being refused at once.
const LOBBY_MAX: usize = 1024;
/// Results may take this part of `--memory`, beside the sets.
const RESULTS_SHARE: usize = 8;

/// A port that is bound, and is not yet served.
pub(crate) struct Listener {
    address: SocketAddr,
    incoming: Incoming,
    wire: Arc<dyn Wire>,
    door: Door,
    results_bytes: usize,
}

/// What all of a node's SQL sessions share.
struct Port {
    context: Arc<Context>,
    wire: Arc<dyn Wire>,
    door: Door,
    analyses: Analyses,
    results: Results,
    fills: Fills,
}

impl Listener {
    /// `None` if no port is asked for, or the origin has no `wire`.
    pub async fn bind(
        options: &Options,
        network: &dyn Network,
        wire: Option<Arc<dyn Wire>>,
    ) -> Result<Option<Self>> {
        let Some(address) = options.sql_listen else { return Ok(None) };
        let Some(wire) = wire else {
            tracing::info!(
                "the SQL port is off: it passes queries on to PostgreSQL, and the origin is SQLite"
            );
            return Ok(None);
        };
        let is_remote = !address.ip().is_loopback();
        let door = Door {
            is_remote,
            needs_tls: is_remote && !options.insecure,
            connections_max: options.max_connections,
        };
        let incoming =
            network.listen(address).await.map_err(|e| unbindable(address, "--sql-listen", e))?;
        Ok(Some(Self {
            address,
            incoming,
            wire,
            door,
            results_bytes: options.memory_bytes / RESULTS_SHARE,
        }))
    }

    pub async fn serve(self, context: Arc<Context>) {
        let Self { address, mut incoming, wire, door, results_bytes } = self;
        tracing::info!(%address, tls = context.security.sql.is_some(), "serving SQL");
        let (analyses, results, fills) =
            (Analyses::new(), Results::new(results_bytes), Fills::new());
        let port = Arc::new(Port { context, wire, door, analyses, results, fills });
        let room = Arc::new(Semaphore::new(door.connections_max));
        let lobby = Arc::new(Semaphore::new(LOBBY_MAX));
        while let Some(accepted) = incoming.next().await {
            // A client that finds no room is told so, unless too many are being told already.
            let permit = room
                .clone()
                .try_acquire_owned()
                .map(Ok)
                .or_else(|_| lobby.clone().try_acquire_owned().map(Err));
            if let (Ok(socket), Ok(permit)) = (accepted, permit) {
                port.context.tasks.spawn(startup::greet(port.clone(), socket, permit));
            }
        }
    }
}
