//! The commands that need the node's own code, or that measure and so must be optimised. The
//! `rowhouse-cli` crate reads the command line, and has all the others.

mod bench;
mod node;

use std::process::ExitCode;

use rowhouse_cli::Delegated;

pub fn main() -> ExitCode {
    rowhouse_cli::main(|command| {
        Box::pin(async {
            match command {
                Delegated::Node(arguments) => node::serve(*arguments).await,
                Delegated::Recover(arguments) => node::recover(arguments).await,
                Delegated::Bench(arguments) => bench::run(arguments).await,
            }
        })
    })
}
