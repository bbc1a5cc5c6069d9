//! Runs the golden scripts in `scripts/`. `UPDATE_GOLDENFILES=1` records their output anew.

use std::error::Error;
use std::sync::Arc;

use rowhouse_types::{
    Change, Column, CommitId, ConnectionId, Equality, Kind, NodeId, Position, Row, Schema,
    TableName, ValueRef,
};

use super::{Command as Entry, TableLog};
use crate::machine::Machine;
use crate::{Append, Commit, Following, Lock, Mode, Wanted};

#[derive(goldenscript::Command)]
enum Command {
    /// A commit asks for a lock. `shared` and `exclusive` each name a row, or `table`.
    Lock(
        u64,
        #[arg(key = "shared", optional)] String,
        #[arg(key = "exclusive", optional)] String,
        #[arg(key = "node", optional)] u64,
        #[arg(key = "batch", optional)] bool,
    ),
    Unlock(u64),
    /// A node takes and releases this many locks for write batches.
    Streak(u64, #[arg(key = "node")] u64),
    /// The feed appends a commit at each of these offsets. Each puts `rows`, of `kib` KiB each.
    /// By default it puts one row, whose id is its offset.
    Append(
        String,
        #[arg(key = "previous")] u64,
        #[arg(key = "rows", optional)] String,
        #[arg(key = "kib", optional)] usize,
    ),
    /// A watcher asks what follows an offset.
    Watch(u64),
    /// A node that has missed marks asks for the commits between two offsets.
    Fetch(u64, #[arg(key = "through")] u64),
}

#[derive(Default)]
struct Script {
    log: TableLog,
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn run(
        &mut self,
        command: &Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let line = match *command {
            Command::Lock(owner, ref shared, ref exclusive, node, is_batch) => {
                let mut wanted = Wanted { is_batch, ..Wanted::default() };
                for (target, mode) in [(shared, Mode::Shared), (exclusive, Mode::Exclusive)] {
                    match target.as_str() {
                        "" => {}
                        "table" => wanted.add(None, mode),
                        row => wanted.add(Some(row.parse()?), mode),
                    }
                }
                self.log.apply(lock(owner, node, wanted))?;
                self.show_queue()
            }
            Command::Unlock(owner) => {
                self.log.apply(Entry::Unlock(CommitId(owner.into())))?;
                self.show_queue()
            }
            Command::Streak(count, node) => {
                for _ in 0..count {
                    self.log.apply(lock(
                        0,
                        node,
                        Wanted { is_batch: true, ..Wanted::default() },
                    ))?;
                    self.log.apply(Entry::Unlock(CommitId(0)))?;
                }
                self.show_queue()
            }
            Command::Append(ref offsets, previous, ref rows, kib) => {
                let (rows, padding) = (numbers(rows)?, vec![0; kib << 10]);
                let put = |&id: &u64| {
                    Change::Put(Row::from_iter([
                        ValueRef::Int(id as i64),
                        ValueRef::Bytes(&padding),
                    ]))
                };
                let commit = |offset| {
                    let ids = if rows.is_empty() { vec![offset] } else { rows.clone() };
                    Commit { position: at(offset), changes: ids.iter().map(put).collect() }
                };
                let commits = numbers(offsets)?.into_iter().map(commit).collect();
                let append = Append { schema: schema(), previous: at(previous), commits };
                self.log.apply(Entry::Append(append))?;
                format!("the history reaches {}", self.log.history().last().offset)
            }
            Command::Watch(after) => {
                let answer = match self.log.history().following(at(after)) {
                    Following::Nothing => "nothing yet".to_owned(),
                    Following::MissedUpTo(floor) => format!("MISSED up to {}", floor.offset),
                    Following::Commits(_, commits) => show_commits(&commits),
                };
                format!("after {after}: {answer}")
            }
            Command::Fetch(after, through) => {
                let commits = self.log.history().between(at(after), at(through));
                let answer = commits.map_or("REFUSED".to_owned(), |commits| show_commits(&commits));
                format!("after {after} through {through}: {answer}")
            }
        };
        Ok(line + "\n")
    }
}

impl Script {
    fn show_queue(&self) -> String {
        let show = |lock: &Lock| {
            let grant = self.log.grant(lock.owner).expect("it is in the queue");
            format!("{} {grant:?}", lock.owner.0)
        };
        format!("queue: [{}]", self.log.locks().iter().map(show).collect::<Vec<_>>().join(", "))
    }
}

fn show_commits(commits: &[Commit]) -> String {
    let show = |commit: &Commit| {
        let id = |change: &Change| match change {
            Change::Put(row) => row.value(0).to_string(),
            other => format!("{other:?}"),
        };
        let ids: Vec<_> = commit.changes.iter().map(id).collect();
        format!("commit {} (puts {})", commit.position.offset, ids.join(" "))
    };
    commits.iter().map(show).collect::<Vec<_>>().join(", ")
}

fn lock(owner: u64, node: u64, wanted: Wanted) -> Entry {
    let (owner, connection) = (CommitId(owner.into()), ConnectionId(String::new()));
    Entry::Lock(Lock { owner, coordinator: NodeId(node), connection, wanted })
}

fn schema() -> Arc<Schema> {
    let columns = vec![
        Column::new("id", Kind::Int, Equality::Exact, "bigint"),
        Column::new("padding", Kind::Bytes, Equality::Exact, "bytea"),
    ];
    Arc::new(Schema::new(TableName::new("public", "item"), columns, &[0]))
}

fn at(offset: u64) -> Position {
    Position { epoch: 1, offset }
}

fn numbers(list: &str) -> Result<Vec<u64>, std::num::ParseIntError> {
    list.split_whitespace().map(str::parse).collect()
}

test_each_file::test_each_path! { in "raft/src/table_log/scripts" as scripts => run }

fn run(script: &std::path::Path) {
    goldenscript::run(&mut Script::default(), script).unwrap();
}
