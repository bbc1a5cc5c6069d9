//! Warm restarts: the holder's journal on a disk of its own, and its replay.
//!
//! The disk holds numbered records, each with the position that it leads to. A *base* is a record
//! from which a replay can start: the saver goes on from it to write everything that the holder
//! has. Any run of records from a base is true as of its last one. So the disk is never synced, and
//! a crash or damage costs only the records after it.
//!
//! What is replayed is not served until the node has caught up with the feed and has a lease.

mod restore;
mod save;

use rowhouse_raft::{Place, RaftGroupId, Shelf};
use rowhouse_types::{ClusterId, Position};
use serde::{Deserialize, Serialize};

use super::holder::Step;
use crate::cluster::Cluster;

pub(crate) use self::restore::{Restored, restore};
pub(crate) use self::save::Saver;

#[derive(Serialize, Deserialize)]
struct Record {
    cluster: ClusterId,
    start: Start,
    position: Position,
    steps: Vec<Step>,
}

/// How a record stands to those before it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Start {
    /// It needs them.
    Continues,
    /// It follows on from them, but a replay may also start here.
    Base,
    /// Steps were lost, so a replay must start here.
    AfterGap,
}

fn place(index: u64) -> Place {
    Place::of(Shelf::Rows, RaftGroupId::CATALOG).at(index)
}

/// Holds the index of the first record. Those before it may have been deleted only in part.
const FIRST: Place = Place { shelf: Shelf::Rows, group: RaftGroupId(1), index: 0 };

/// Where the feed resumes after a crash, as far as this node knows.
///
/// Only up to here can the feed tell that the origin has not been put back to an earlier state, so
/// nothing later is replayed.
fn checkpoint(cluster: &Cluster) -> Position {
    let catalog = cluster.catalog().state();
    Position {
        epoch: catalog.epoch,
        offset: catalog.cursor.as_ref().map_or(0, |cursor| cursor.offset),
    }
}
