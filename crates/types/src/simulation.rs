//! Where the simulator reaches into production code: named points, planted bugs and small limits.
//!
//! Only `rowhouse-sim` turns on the `simulation` feature, though that gives it to everything in a
//! build of the whole workspace. Without it, `no_simulation.rs` stands in for this module.

mod switch;

use std::cell::Cell;
use std::time::Duration;

pub use self::switch::Safeguard;

/// Declares an enum whose variants know their doc comments.
#[macro_export]
macro_rules! described {
    ($(#[$meta:meta])* $name:ident { $(#[doc = $about:literal] $variant:ident,)+ }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "kebab-case")]
        pub enum $name { $(#[doc = $about] $variant,)+ }

        impl $name {
            /// Each of them, with a line about it.
            pub const ALL: &[(Self, &str)] = &[$((Self::$variant, $about.trim_ascii()),)+];
        }
    };
}

described! {
    /// A place where a node can be crashed, frozen or held up.
    Point {
        /// A write batch is about to share a transaction, or a lock on its whole table.
        CommitShared,
        /// A commit has asked one table's log for its locks, and may have others to ask.
        CommitLocking,
        /// A commit has its locks, and has not begun in the origin.
        CommitLocked,
        /// A commit has checked its reads and made its writes, and has not committed.
        CommitChecked,
        /// The origin has committed, and the locks are still held.
        CommitDone,
        /// A commit is over in the origin, and is about to unlock.
        CommitReleasing,
        /// A load is noting changes, and has not asked the origin.
        LoadBegun,
        /// A load has its rows, and has not asked for the mark that lets it keep them.
        LoadFetched,
        /// A footprint's rows have been loaded, and the holder does not have them yet.
        FootprintFetched,
        /// A node has fetched the changes that it missed, and has not applied them.
        CaughtUp,
        /// A new feed is in the catalog, and has not opened the stream.
        FeedStarted,
        /// A feed has opened the stream, and has recorded no new epoch.
        FeedOpened,
        /// A feed has read a batch and confirmed that it leads, and has not published it.
        FeedRead,
        /// The origin has adopted a table, and the catalog does not say so.
        FeedAdopting,
        /// A feed has written the table logs, and has not moved its checkpoint.
        FeedAppended,
        /// A log's leader has ended a lost coordinator's connection, and has not unlocked.
        LockFenced,
    }
}

described! {
    /// A mistake that the simulator can plant, to show that its checkers would notice.
    Bug {
        /// A holder answers from memory after its lease has run out.
        SkipLeaseCheck,
        /// A write is acknowledged without waiting for any holder.
        SkipHolderWait,
        /// The SQL port relays a commit's reply without waiting for any holder.
        SkipSqlWait,
        /// A node confirms a mark without waiting for its near caches.
        SkipNearWait,
        /// A new feed confirms without waiting out the leases of the last.
        SkipInheritedWait,
        /// The feed passes on a commit that snapshots cannot see yet.
        SkipVisibilityWait,
        /// A load is kept without replaying the changes since it began.
        SkipReplay,
        /// A node that has missed marks goes on without their changes.
        SkipCatchUp,
        /// A node gives its cache groups the changes to only one table in each mark.
        SkipGroupChanges,
        /// Cached rows outlive a restart of the origin, or the loss of its slot.
        SkipEpoch,
        /// A client joins sets from several nodes that are not of one moment.
        SkipSpanCheck,
        /// A transaction takes no locks on what it has read.
        SkipReadLocks,
        /// A lost coordinator's locks are released while it can still commit.
        SkipFencing,
        /// A client whose commit got no reply sends it again without asking what became of it.
        SkipResolve,
        /// Raft acknowledges entries and votes that are not on disk.
        SkipFsync,
        /// The SQL port serves a kept result after a change to a table that it depends on as a whole.
        SkipResultCheck,
        /// A result's footprint lacks one of the columns that its query uses.
        SkipFootprintColumn,
        /// A result's footprint lacks the rows that its query joins to others.
        SkipJoinPartner,
        /// A result is kept, though its footprint was touched while its query ran.
        SkipFootprintRace,
        /// The last write of a write batch is acknowledged without being sent to the origin.
        SkipBatchedWrite,
        /// The feed takes the origin to be idle, though its snapshot has changed.
        SkipSnapshotCheck,
        /// The feed passes on changes without noticing that another table has been altered.
        SkipSignCheck,
        /// The feed confirms a commit that it has not read.
        SkipCommitWait,
        /// A node keeps rows without telling the feed that it holds something of their table.
        SkipHolding,
        /// A node says that it has given up its lease, and goes on using it.
        SkipRecall,
        /// A node gives up its lease, and lets its near caches keep theirs.
        SkipNearRecall,
        /// After a recall, the feed grants a lease that lacks a write which it has confirmed.
        SkipLeaseRefusal,
        /// After a recall, a feed confirms writes without making sure that it still leads.
        SkipRecallQuorum,
        /// The SQL port takes a transaction that has written for one that has not.
        SkipTag,
        /// A write that the feed is slow to confirm is acknowledged, though its table is cached.
        SkipReachCheck,
        /// A node tells a new feed that it has long had no part in an earlier one's leases.
        SkipQuorumRecord,
        /// A node acknowledges a write before its own near caches have it.
        SkipOwnWait,
        /// The feed leaves out its checks, though the origin signals no change of definitions.
        SkipSignals,
        /// A node keeps what rests on a name that the feed says has been redefined.
        SkipRedefinition,
        /// A node that was away when a name was redefined keeps what rests on it.
        SkipMissedRedefinition,
        /// When `max_staleness` shrinks, the waits for leases shorten while longer ones are out.
        SkipOlderLeases,
        /// A node that is cut off acknowledges a write without asking whether `max_staleness` has grown.
        SkipLongerLeases,
    }
}

/// How the simulator has set up this thread.
#[derive(Clone, Copy)]
pub struct Hooks {
    /// Called at each point. It may give a time to wait there.
    pub at_point: fn(Point) -> Option<Duration>,
    /// The bug that is planted.
    pub bug: Option<Bug>,
    /// Whether limits are so small that a short run reaches them.
    pub is_cramped: bool,
}

thread_local! {
    static HOOKS: Cell<Hooks> =
        Cell::new(Hooks { at_point: |_| None, bug: switch::bug(), is_cramped: false });
}

impl Hooks {
    /// Applies these to all that runs on this thread.
    pub fn install(self) {
        HOOKS.set(self);
    }

    /// The simulation hooks that are installed on this thread.
    #[inline]
    pub fn current() -> Self {
        HOOKS.get()
    }
}

impl Point {
    /// Tells the simulator that this point has been reached. It may give a time to wait here.
    pub fn reach(self) -> Option<Duration> {
        (Hooks::current().at_point)(self)
    }
}

/// Marks a [`Point`] in an async function of a crate that uses Tokio.
#[macro_export]
macro_rules! point {
    ($point:ident) => {
        if let Some(wait) = $crate::simulation::Point::$point.reach() {
            tokio::time::sleep(wait).await;
        }
    };
}

/// Whether a [`Bug`] is planted.
#[macro_export]
macro_rules! planted {
    ($bug:ident) => {
        ($crate::simulation::Hooks::current().bug == Some($crate::simulation::Bug::$bug))
    };
}

/// A limit, or in a cramped simulation a small one.
#[macro_export]
macro_rules! cramped {
    ($usual:expr, $small:expr) => {
        if $crate::simulation::Hooks::current().is_cramped { $small } else { $usual }
    };
}
