//! Runs the golden scripts in `scripts/`. `UPDATE_GOLDENFILES=1` records their output anew.

use std::error::Error;
use std::fmt::Write;

use rowhouse_types::{Change, NodeId};

use super::*;
use crate::rpc::marks::Silence;

/// Most of them begin with the number of a node.
#[derive(goldenscript::Command)]
enum Command {
    /// Starts a feed, with leases of 2 s, for the nodes numbered from 1 to `members`.
    Start {
        #[arg(key)]
        feed: u64,
        #[arg(key)]
        members: u64,
        #[arg(key, optional)]
        one_was_removed: bool,
    },
    Link(u64, #[arg(key = "just_restarted", optional)] bool),
    Unlink(u64),
    /// The number of a request for a lease and a confirmation, as wire version 1 has it.
    Request(u64, u64),
    /// The number of a request for a lease alone.
    Renew(u64, u64),
    /// The number of a request for the confirmation of one commit.
    Wrote(u64, u64, #[arg(key = "xid")] Xid),
    /// A table that the node holds something of.
    Holds(u64, String),
    /// For how many milliseconds the node has been in no earlier leader's quorum.
    Silent(u64, u64),
    /// The serial of a mark or a recall.
    Applied(u64, u64),
    Release(u64),
    /// The reader takes the waiting requests, and begins to read.
    Take,
    /// The reader ends a read, or makes one, which is fresh and has this many commits to `item`.
    Read(#[arg(key = "commits")] usize),
    /// The reader passes on one commit to a table, and answers no request.
    Stream(String, #[arg(key = "xid")] Xid),
    /// The feed grants leases of this many milliseconds, and none is out that is longer than `longest`.
    Grant(u64, #[arg(key = "longest")] u64),
    /// The stream breaks.
    Break,
    /// A quorum confirms that this node leads, as was last asked.
    Leads,
    /// Milliseconds pass.
    Wait(u64),
}

#[derive(Default)]
struct Script {
    leases: Option<Leases>,
    now: Time,
    taken: Option<Requests>,
    offset: u64,
    leadership_check: u64,
}

impl Script {
    fn news(&mut self, table: &str, commits: usize, xids: Vec<Xid>) -> News {
        self.offset += 1;
        let (table, offset) = (TableName::new("public", table), self.offset);
        let changes = vec![TableChanges { table, offset, changes: vec![Change::Reset] }; commits];
        News {
            position: Position::default().at(offset),
            tables: None,
            changes: Some(changes),
            xids,
        }
    }

    fn input(&mut self, command: &Command) -> Input {
        let holder = |node| HolderId { node: NodeId(node), run: 1 };
        let from = |node, message| Input::Message(holder(node), message);
        let ask = |node, number, need| from(node, ToFeed::Ask(Ask { number, need }));
        match *command {
            Command::Start { feed, members, one_was_removed } => {
                let mut catalog = Catalog::default();
                let member = |node| (NodeId(node), ([127, 0, 0, 1], 0).into());
                catalog.members = (1..=members).map(member).collect();
                catalog.removals = one_was_removed.into();
                self.leases =
                    Some(Leases::new(feed, 1, Duration::from_secs(2), &catalog, self.now));
                Input::Tick
            }
            Command::Link(node, just_restarted) => {
                from(node, ToFeed::Hello(holder(node), !just_restarted))
            }
            Command::Unlink(node) => Input::Unlinked(holder(node)),
            Command::Request(node, number) => from(node, ToFeed::Request(number)),
            Command::Renew(node, number) => ask(node, number, Need::Renewal),
            Command::Wrote(node, number, xid) => ask(node, number, Need::Commits(vec![xid])),
            Command::Holds(node, ref table) => {
                from(node, ToFeed::Holds(vec![TableName::new("public", table)]))
            }
            Command::Silent(node, millis) => {
                let length = Duration::from_millis(millis);
                from(node, ToFeed::Silence(Silence { before_term: 1, length }))
            }
            Command::Applied(node, serial) => from(node, ToFeed::Applied(serial)),
            Command::Release(node) => from(node, ToFeed::Release),
            Command::Take => {
                self.taken = Some(self.take());
                Input::Tick
            }
            Command::Read(commits) => {
                let answered = self.taken.take().unwrap_or_else(|| self.take());
                Input::Read(self.news("item", commits, Vec::new()), answered)
            }
            Command::Stream(ref table, xid) => {
                Input::Read(self.news(table, 1, vec![xid]), Requests::default())
            }
            Command::Grant(granted, longest) => {
                let [granted, longest] = [granted, longest].map(Duration::from_millis);
                Input::Staleness(Staleness { longest, ..Staleness::founding(granted) })
            }
            Command::Break => Input::Broken,
            Command::Leads => Input::Leads(self.leadership_check),
            Command::Wait(millis) => {
                self.now = self.now + Duration::from_millis(millis);
                Input::Tick
            }
        }
    }

    fn take(&mut self) -> Requests {
        self.leases.as_mut().expect("a feed has started").take_requests(self.now)
    }
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn run(
        &mut self,
        command: &Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let (input, mut output) = (self.input(command), String::new());
        for action in self.leases.as_mut().ok_or("no feed has started")?.step(input, self.now) {
            match action {
                Action::Send(message, to) => {
                    to.iter().try_for_each(|recipient| show(&message, recipient, &mut output))?
                }
                Action::WakeReader => writeln!(output, "the reader is woken")?,
                Action::CheckLeadership(check) => {
                    self.leadership_check = check;
                    writeln!(output, "a quorum is asked")?
                }
            }
        }
        Ok(output)
    }
}

fn show(message: &FromFeed, to: &Recipient, output: &mut String) -> std::fmt::Result {
    let Recipient { holder, request, is_awaited } = to;
    write!(output, "node {} ", holder.node.0)?;
    match message {
        FromFeed::Mark(mark)
        | FromFeed::MarkWithoutLease(mark)
        | FromFeed::MarkWithLease(mark, _) => {
            write!(output, "gets mark {}", mark.serial)?;
            if *request > 0 {
                write!(output, ", fresh for request {request}")?;
            }
            if let FromFeed::MarkWithLease(_, length) = message {
                write!(output, ", with leases of {length:?}")?;
            }
            writeln!(output, "{}", if *is_awaited { "" } else { " later" })
        }
        FromFeed::Confirmed => writeln!(output, "has request {request} CONFIRMED"),
        FromFeed::ConfirmedOnceApplied(serial) => {
            writeln!(output, "has request {request} CONFIRMED, once it has applied {serial}")
        }
        FromFeed::Recall(serial) => writeln!(output, "gets RECALL {serial}"),
    }
}

test_each_file::test_each_path! { in "node/src/feed/leases/scripts" as scripts => run }

fn run(script: &std::path::Path) {
    goldenscript::run(&mut Script::default(), script).unwrap();
}
