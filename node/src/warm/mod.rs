//! Warm restarts: the holder's journal on a disk of its own, and its replay.
//!
//! The disk holds numbered records, each with the position that it leads to. Any run of them from
//! a *base* is true as of its last one, so the disk is never synced, and damage costs only the
//! records after it. What is replayed is not served until the node has caught up and has a lease.

mod restore;
mod save;

use rowhouse_proto::{ClusterId, Position};
use rowhouse_raft::{GroupId, Place, Shelf};
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::holder::Step;

pub(crate) use self::restore::{reload, restore};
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
    Place::of(Shelf::Rows, GroupId::CATALOG).at(index)
}

/// Holds the index of the first record. Those before it may have been deleted only in part.
const FIRST: Place = Place { shelf: Shelf::Rows, group: GroupId(1), index: 0 };

/// Where the feed resumes after a crash, as far as this node knows.
///
/// Only up to here can the feed tell that the origin has not been put back to an earlier state, so
/// nothing later is replayed.
fn checkpoint(context: &Context) -> Position {
    let catalog = context.groups.catalog().state();
    Position {
        epoch: catalog.epoch,
        offset: catalog.cursor.as_ref().map_or(0, |cursor| cursor.offset),
    }
}
