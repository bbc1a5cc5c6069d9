//! The command line: its arguments, and which module runs each command.
//!
//! This crate is internal. It is apart from the node because none of it needs optimising, which would
//! take a good part of a build. The few commands that need the node's code are [`Delegated`] to it.

mod apply;
mod checkup;
mod command;
mod demo;
mod every_node;
pub mod films;
pub mod local;
mod node;
mod operate;
mod output;
mod progress;
mod script;
mod secrets;
mod shell;
mod watch;
mod words;

use std::pin::Pin;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand};
use rowhouse_client::Client;
use tokio::signal::unix::{SignalKind, signal};

use self::command::{Command, Work};
pub use self::node::Arguments as NodeArguments;
pub use self::operate::Recover;
pub use self::output::table;
pub use self::progress::Progress;

/// A command that the `rowhouse` program runs itself.
#[allow(missing_docs)]
pub enum Delegated {
    Node(Box<NodeArguments>),
    Recover(Recover),
    Bench(Bench),
}

/// Runs such a command to its end.
pub type Delegate = fn(Delegated) -> Pin<Box<dyn Future<Output = anyhow::Result<()>>>>;

/// A clustered cache in front of a relational database that does not serve stale rows.
#[derive(Parser)]
#[command(name = "rowhouse", version)]
enum Cli {
    /// Start three nodes on a scratch database, and watch them work
    Demo,
    /// Run a node: found a cluster, or join one
    Node(Box<node::Arguments>),
    /// Read commands a line at a time, through one client with a near cache
    Shell(shell::Arguments),
    #[command(flatten)]
    Single(Single),
    /// Replace the cluster's config with a TOML file
    Apply(apply::Arguments),
    /// Print a table's committed changes as they happen
    Watch(watch::Arguments),
    /// Load a whole table into the cluster's memory, or as much of it as fits
    Warm(Target),
    /// Move a node's work to the others and remove it from the cluster, alive or dead
    Leave(operate::Leave),
    /// Found a new cluster from a survivor, when most of the nodes are gone for good
    Recover(operate::Recover),
    /// Remove everything that Rowhouse put in a database
    Uninstall(operate::Uninstall),
    /// Check an origin and a cluster, and print the remedy for each problem
    Doctor(checkup::Doctor),
    /// Compare all that the nodes hold with the origin
    Verify(Connection),
    /// Make a token: the cluster's own, or one with fewer rights
    Token(secrets::NewToken),
    /// Make or renew the certificates of a cluster and its clients
    Certificates(secrets::Certificates),
    /// Print a script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Measure a scratch cluster beside its origin
    Bench(Bench),
}

#[derive(clap::Args)]
#[allow(missing_docs, reason = "clap would show a comment here as the command's own")]
pub struct Bench {
    /// A PostgreSQL server or a SQLite file to measure on [default: a scratch SQLite file]
    #[arg(long, env = "ROWHOUSE_ORIGIN", hide_env_values = true, value_name = "URL")]
    pub origin: Option<String>,
    /// Measure for less time
    #[arg(long)]
    pub quick: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

/// The shell's commands, run alone.
#[derive(Subcommand)]
enum Single {
    /// Print the row with a key
    #[command(allow_negative_numbers = true)]
    Get {
        #[command(flatten)]
        target: Target,
        /// A word for each column of the primary key
        #[arg(required = true)]
        key: Vec<String>,
        /// See every commit made before now, even straight in the database
        #[arg(long)]
        strict: bool,
    },
    /// Print every row whose columns have the given values
    GetAll {
        #[command(flatten)]
        target: Target,
        #[arg(required = true, value_name = "COLUMN=VALUE")]
        filter: Vec<String>,
    },
    /// Run a SELECT of joined tables, from cache groups if they hold its rows
    #[command(allow_negative_numbers = true)]
    Query {
        sql: String,
        /// A word for each of $1, $2 and so on
        parameters: Vec<String>,
        #[command(flatten)]
        connection: Connection,
    },
    /// Insert a row, or replace the one with its key
    Put {
        #[command(flatten)]
        target: Target,
        /// The row, as a JSON object
        row: String,
    },
    /// Change some columns of a row
    Update {
        #[command(flatten)]
        target: Target,
        /// The key and the columns to change, as a JSON object
        row: String,
    },
    /// Remove the row with a key
    #[command(allow_negative_numbers = true)]
    Remove {
        #[command(flatten)]
        target: Target,
        /// A word for each column of the primary key
        #[arg(required = true)]
        key: Vec<String>,
    },
    /// Remove every row whose columns have the given values
    RemoveAll {
        #[command(flatten)]
        target: Target,
        #[arg(required = true, value_name = "COLUMN=VALUE")]
        filter: Vec<String>,
    },
    /// Drop cached copies of a row or a table everywhere; the database is untouched
    #[command(allow_negative_numbers = true)]
    Invalidate {
        #[command(flatten)]
        target: Target,
        /// A word for each column of the primary key, or none for the whole table
        key: Vec<String>,
    },
    /// Show the cluster's nodes and tables
    Status(Connection),
    /// Show the statements that have come to the SQL port, and why any was passed on
    Queries(Connection),
    /// Show each cache group's zones, entry points, values, rows and hits
    Groups(Connection),
    /// Print the cluster's config
    Config(Connection),
    /// Print the cluster's config with proposed cache groups, for `apply`
    Advise(Connection),
}

#[derive(Args)]
struct Target {
    /// TABLE or SCHEMA.TABLE
    table: String,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
struct Connection {
    /// Any node of the cluster, or several with commas between them
    #[arg(long, env = "ROWHOUSE_NODE", default_value = "127.0.0.1:7400", value_name = "ADDR")]
    node: String,
    /// Print one line of JSON for each command
    #[arg(long, env = "ROWHOUSE_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    json: bool,
    /// How long a command may take, retries included
    #[arg(long, env = "ROWHOUSE_TIMEOUT", default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,

    #[command(flatten)]
    credentials: secrets::Credentials,
}

impl Connection {
    async fn open(&self, builder: rowhouse_client::Builder) -> rowhouse_client::Result<Client> {
        let builder =
            builder.timeout(self.timeout).token(self.credentials.token()?.unwrap_or_default());
        self.credentials
            .tls
            .iter()
            .fold(builder, |builder, folder| builder.tls(folder))
            .connect(&self.node)
            .await
    }
}

impl Single {
    fn into_command(self) -> (Connection, rowhouse_client::Result<Command>) {
        let key = |words: Vec<String>| words.iter().map(|word| words::bare_value(word)).collect();
        let filter =
            |words: Vec<String>| words::filter(words.iter().map(|word| words::bare_equality(word)));
        let (target, work) = match self {
            Self::Status(connection) => return (connection, Ok(Command::Status)),
            Self::Queries(connection) => return (connection, Ok(Command::Queries)),
            Self::Groups(connection) => return (connection, Ok(Command::Groups)),
            Self::Config(connection) => return (connection, Ok(Command::Config)),
            Self::Advise(connection) => return (connection, Ok(Command::Advise)),
            Self::Query { sql, parameters, connection } => {
                return (connection, Ok(Command::Query(sql, key(parameters))));
            }
            Self::Get { target, key: words, strict } => {
                (target, Ok(Work::Get { key: key(words), strict }))
            }
            Self::GetAll { target, filter: words } => (target, filter(words).map(Work::GetAll)),
            Self::Put { target, row } => (target, words::record(&row).map(Work::Put)),
            Self::Update { target, row } => (target, words::record(&row).map(Work::Update)),
            Self::Remove { target, key: words } => (target, Ok(Work::Remove(key(words)))),
            Self::RemoveAll { target, filter: words } => {
                (target, filter(words).map(Work::RemoveAll))
            }
            Self::Invalidate { target, key: words } => (target, Ok(Work::Invalidate(key(words)))),
        };
        (target.connection, work.map(|work| Command::OnTable(target.table, work)))
    }
}

/// Reads the command line, and runs the command.
pub fn main(delegate: Delegate) -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Runtime::new().map_err(Into::into);
    let finished = runtime.and_then(|runtime| {
        let finished = runtime.block_on(run(cli, delegate));
        // A read of standard input or a SQLite call may still be blocking a thread.
        runtime.shutdown_background();
        finished
    });
    finished.unwrap_or_else(|error| {
        if !output::is_broken_pipe(&error) {
            output::note(format_args!("error: {error:#}"));
        }
        ExitCode::FAILURE
    })
}

async fn run(cli: Cli, delegate: Delegate) -> anyhow::Result<ExitCode> {
    match cli {
        Cli::Demo => demo::run().await?,
        Cli::Node(arguments) => return node::run(arguments, delegate).await,
        Cli::Token(arguments) => secrets::token(arguments)?,
        Cli::Certificates(arguments) => secrets::certificates(arguments)?,
        Cli::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "rowhouse", &mut script);
            std::io::Write::write_all(&mut std::io::stdout(), &script)?;
        }
        Cli::Doctor(doctor) => {
            return Ok(output::print(&checkup::doctor(&doctor).await, doctor.connection.json)?);
        }
        Cli::Verify(connection) => return Ok(every_node::verify(&connection).await?),
        Cli::Bench(arguments) => delegate(Delegated::Bench(arguments)).await?,
        Cli::Recover(arguments) => delegate(Delegated::Recover(arguments)).await?,
        Cli::Uninstall(arguments) => operate::uninstall(arguments).await?,
        Cli::Warm(target) => return Ok(every_node::warm(&target).await?),
        Cli::Leave(leave) => {
            return Ok(output::print(&operate::leave(&leave).await, leave.connection.json)?);
        }
        Cli::Watch(arguments) => return watch::run(arguments).await,
        Cli::Shell(arguments) => return shell::run(arguments).await,
        Cli::Apply(arguments) => {
            return Ok(output::print(&apply::run(&arguments).await, arguments.connection.json)?);
        }
        Cli::Single(single) => {
            let (connection, command) = single.into_command();
            let outcome = async {
                let command = command?;
                // A near cache would only make later writes wait for this process.
                command
                    .run(&connection.open(Client::builder().near_cache_bytes(0)).await?, &mut None)
                    .await
            };
            return Ok(output::print(&outcome.await, connection.json)?);
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A future that ends at the next SIGINT or SIGTERM, which from now on do not end the process.
pub fn interrupted() -> std::io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Runs `work` unless the user interrupts it, so that the caller can clean up either way.
pub async fn interruptible<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::select! {
        biased;
        () = interrupted()? => anyhow::bail!("interrupted"),
        result = work => result,
    }
}
