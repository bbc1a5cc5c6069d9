//! What clients saw, and what the origin committed. All times are on one clock.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use rowhouse_client::{Error, ErrorKind, Source};

use crate::rows::{Cells, Edits, RowId, Shown, TABLES, list};

/// One call of a client, or one try of a transaction.
#[derive(Debug, Clone)]
pub struct Operation {
    /// The client's number.
    pub client: usize,
    /// Just before the call.
    pub start: Duration,
    /// Just before it asked to commit.
    pub sealed: Duration,
    /// Just after it, or [`Duration::MAX`] if it never returned.
    pub end: Duration,
    /// What it was.
    pub kind: Kind,
    /// What it read, or what its outcome showed.
    pub seen: Vec<Seen>,
    /// What it asked to write.
    pub edits: Edits,
    /// How it ended.
    pub outcome: Outcome,
}

/// What an operation was.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Kind {
    Read,
    StrictRead,
    Join,
    SqlRead,
    StrictSqlRead,
    Write,
    SqlWrite,
    Transaction,
}

/// How an operation ended.
#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    /// Its client died, or the run ended, first.
    Pending,
    /// A read was answered from here.
    Answered(Source),
    /// A read was answered by this node's SQL port.
    #[allow(missing_docs)]
    Served { node: usize, route: Route },
    /// A write or a commit was acknowledged.
    Done,
    /// It returned an error.
    Failed(Error),
}

/// How a SQL port came by an answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// It evaluated the statement over sets.
    Sets,
    /// It had kept the result of an earlier run.
    KeptResult,
    /// It passed the statement on to the origin.
    Relayed,
}

/// Something that a client learned about the database.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Seen {
    /// A row, or its absence.
    Row(RowId, Option<Cells>),
    /// That a row exists.
    Taken(RowId),
    /// Every row of a table that is on one shelf.
    #[allow(missing_docs)]
    Shelf { table: usize, shelf: i64, rows: BTreeMap<RowId, Cells> },
}

/// A transaction that changed rows in the origin, or one write of a batch that did.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Commit {
    /// No snapshot saw it before this.
    pub earliest: Duration,
    /// Every snapshot saw it after this.
    pub latest: Duration,
    /// Whether it took none of Rowhouse's locks: it bypassed Rowhouse, or came through a SQL port.
    pub is_outside: bool,
    /// Whether it shared the origin's transaction with other writes, in a write batch.
    pub is_batched: bool,
    /// What it changed.
    pub edits: Edits,
}

impl Operation {
    /// Whether the client was left in doubt about its writes.
    pub(crate) fn is_in_doubt(&self) -> bool {
        match &self.outcome {
            Outcome::Failed(error) => error.kind() == ErrorKind::OutcomeUnknown,
            outcome => *outcome == Outcome::Pending,
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3} s", self.start.as_secs_f64())?;
        if self.outcome != Outcome::Pending {
            write!(f, " to {:.3} s", self.end.as_secs_f64())?;
        }
        let kind = match self.kind {
            Kind::Read => "read",
            Kind::StrictRead => "strict read",
            Kind::Join => "join",
            Kind::SqlRead => "SQL read",
            Kind::StrictSqlRead => "strict SQL read",
            Kind::Write => "write",
            Kind::SqlWrite => "SQL write",
            Kind::Transaction => "transaction",
        };
        write!(f, ", client-{}, {kind}", self.client)?;
        if !self.seen.is_empty() {
            write!(f, " saw {}", list(&self.seen))?;
        }
        if !self.edits.is_empty() {
            write!(f, " put {}", edits(&self.edits))?;
        }
        match &self.outcome {
            Outcome::Pending => write!(f, ": never returned"),
            Outcome::Answered(Source::Near) => write!(f, ": from its near cache"),
            Outcome::Answered(Source::Node) => write!(f, ": from a node's memory"),
            Outcome::Answered(_) => write!(f, ": from the origin"),
            Outcome::Served { node, route } => match route {
                Route::Sets => write!(f, ": from the sets of node-{node}"),
                Route::KeptResult => write!(f, ": from a result kept by node-{node}"),
                Route::Relayed => write!(f, ": relayed by node-{node}"),
            },
            Outcome::Done => write!(f, ": acknowledged"),
            Outcome::Failed(error) => write!(f, ": {} ({error})", error.kind().as_str()),
        }
    }
}

impl fmt::Display for Seen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Row(row, cells) => Shown(*row, *cells).fmt(f),
            Self::Taken(row) => write!(f, "some {row}"),
            Self::Shelf { table, shelf, rows } => {
                let rows =
                    list(rows.iter().map(|(row, cells)| format!("{row} = #{}", cells.stamp)));
                write!(f, "shelf {shelf} of {} = {rows}", TABLES[*table])
            }
        }
    }
}

impl fmt::Display for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let writer = if self.is_outside { "SQL" } else { "the library" };
        let (time, edits) = (self.latest.as_secs_f64(), edits(&self.edits));
        let batched = if self.is_batched { "batched " } else { "" };
        write!(f, "{time:.3} s, origin, {batched}commit by {writer} put {edits}")
    }
}

fn edits(edits: &Edits) -> String {
    list(edits.iter().map(|(row, cells)| Shown(*row, *cells)))
}
