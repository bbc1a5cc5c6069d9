//! Runs the golden scripts in `scripts/`. `UPDATE_GOLDENFILES=1` records their output anew.

use std::error::Error;
use std::fmt::Write;

use rowhouse_types::Change;

use super::*;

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
    /// A node, and the number of its request.
    Request(u64, u64),
    /// A node, and the serial of a mark.
    Applied(u64, u64),
    Release(u64),
    /// The reader takes the waiting requests, and answers them with a mark that has this many
    /// commits.
    Read(#[arg(key = "commits")] usize),
    /// Milliseconds pass.
    Wait(u64),
}

#[derive(Default)]
struct Script {
    leases: Option<Leases>,
    now: Time,
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn run(
        &mut self,
        command: &Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        if let Command::Start { feed, members, one_was_removed } = *command {
            let mut catalog = Catalog::default();
            let member = |node| (NodeId(node), ([127, 0, 0, 1], 0).into());
            catalog.members = (1..=members).map(member).collect();
            catalog.removals = one_was_removed.into();
            self.leases = Some(Leases::new(feed, Duration::from_secs(2), &catalog, self.now));
        }
        let leases = self.leases.as_mut().ok_or("no feed has started")?;
        let holder = |node| HolderId { node: NodeId(node), run: 1 };
        let from = |node, message| Input::Message(holder(node), message);
        let answered;
        let input = match *command {
            Command::Start { .. } => Input::Tick,
            Command::Link(node, just_restarted) => {
                from(node, ToFeed::Hello(holder(node), !just_restarted))
            }
            Command::Unlink(node) => Input::Unlinked(holder(node)),
            Command::Request(node, number) => from(node, ToFeed::Request(number)),
            Command::Applied(node, serial) => from(node, ToFeed::Applied(serial)),
            Command::Release(node) => from(node, ToFeed::Release),
            Command::Read(commits) => {
                let table = TableName::new("public", "item");
                let changes =
                    vec![TableChanges { table, offset: 0, changes: vec![Change::Reset] }; commits];
                answered = leases.take_requests();
                Input::Read(
                    News { position: Position::default(), tables: None, changes: Some(changes) },
                    &answered,
                )
            }
            Command::Wait(millis) => {
                self.now = self.now + Duration::from_millis(millis);
                Input::Tick
            }
        };
        let mut output = String::new();
        for action in leases.step(input, self.now) {
            show(&action, &mut output)?;
        }
        Ok(output)
    }
}

fn show(action: &Action, output: &mut String) -> std::fmt::Result {
    match action {
        Action::SendMark(Mark { serial, .. }, to) => to.iter().try_for_each(|(holder, request)| {
            let fresh =
                if *request > 0 { format!(", fresh for request {request}") } else { String::new() };
            writeln!(output, "node {} gets mark {serial}{fresh}", holder.node.0)
        }),
        Action::Confirm(to) => to.iter().try_for_each(|(holder, request)| {
            writeln!(output, "node {} has request {request} CONFIRMED", holder.node.0)
        }),
        Action::WakeReader => writeln!(output, "the reader is woken"),
    }
}

test_each_file::test_each_path! { in "node/src/feed/leases/scripts" as scripts => run }

fn run(script: &std::path::Path) {
    goldenscript::run(&mut Script::default(), script).unwrap();
}
