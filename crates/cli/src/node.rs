//! The flags of `rowhouse node`, its log, and the limits of its process.

use std::io::{IsTerminal, Read};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use bytesize::ByteSize;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use rowhouse_types::limits::CONNECTIONS_DEFAULT;
use tracing_subscriber::EnvFilter;

use super::secrets::Credentials;
use super::{Delegate, Delegated};

/// Openraft reports every missed heartbeat as an error. What matters of that, the node logs.
const DEFAULT_LOG: &str = "warn,rowhouse=info,openraft=off,chitchat=off";

#[derive(clap::Args)]
#[allow(missing_docs, reason = "clap would show a comment here as the command's own")]
pub struct Arguments {
    /// Where to serve gRPC, on TCP, and gossip, on UDP
    #[arg(long, env = "ROWHOUSE_LISTEN", default_value = "127.0.0.1:7400", value_name = "ADDR", value_parser = address)]
    pub listen: SocketAddr,
    /// Where others reach this node, if not at --listen
    #[arg(long, env = "ROWHOUSE_ADVERTISE", value_name = "ADDR", value_parser = address)]
    pub advertise: Option<SocketAddr>,
    /// Nodes of the cluster to join, with commas between them
    #[arg(long, env = "ROWHOUSE_JOIN", value_name = "ADDR", value_delimiter = ',')]
    pub join: Vec<String>,
    /// postgres://USER@HOST/DATABASE, libpq's key=value pairs, or sqlite:PATH [default: the cluster's, or a new SQLite file]
    #[arg(long, env = "ROWHOUSE_ORIGIN", hide_env_values = true, value_name = "URL")]
    pub origin: Option<String>,
    /// Where to keep this node's state [default: rowhouse-data/PORT]
    #[arg(long, env = "ROWHOUSE_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// A TOML file of settings for the whole cluster
    #[arg(long, env = "ROWHOUSE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The most memory for cached rows and SQL results
    #[arg(long, env = "ROWHOUSE_MEMORY", default_value = "1GiB", value_name = "SIZE")]
    pub memory: ByteSize,
    /// Where to serve PostgreSQL's wire protocol [default: one port above --listen]
    #[arg(long, env = "ROWHOUSE_SQL_LISTEN", value_name = "ADDR", value_parser = address)]
    pub sql_listen: Option<SocketAddr>,
    /// A PEM certificate chain for SQL clients, if not that of --tls
    #[arg(long, env = "ROWHOUSE_SQL_CERTIFICATE", value_name = "FILE", requires = "sql_key")]
    pub sql_certificate: Option<PathBuf>,
    /// The PEM private key of --sql-certificate
    #[arg(long, env = "ROWHOUSE_SQL_KEY", value_name = "FILE", requires = "sql_certificate")]
    pub sql_key: Option<PathBuf>,
    /// Where to serve HTTP [default: two ports above --listen]
    #[arg(long, env = "ROWHOUSE_HTTP_LISTEN", value_name = "ADDR", value_parser = address)]
    pub http_listen: Option<SocketAddr>,
    #[command(flatten)]
    pub credentials: Credentials,

    /// Require a certificate from the same authority of every gRPC caller
    #[arg(long, env = "ROWHOUSE_MUTUAL_TLS", value_parser = clap::builder::FalseyValueParser::new())]
    pub mutual_tls: bool,

    /// Listen beyond loopback without a token and TLS
    #[arg(long, env = "ROWHOUSE_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    pub insecure: bool,

    /// The most SQL connections, and the most library clients
    #[arg(long, env = "ROWHOUSE_MAX_CONNECTIONS", default_value_t = CONNECTIONS_DEFAULT, value_name = "COUNT")]
    pub max_connections: usize,

    /// Take the origin from the cluster that has it, once that one's leases have run out
    #[arg(long, env = "ROWHOUSE_TAKE_OVER", value_parser = clap::builder::FalseyValueParser::new())]
    pub take_over: bool,
    /// What to log: error, warn, info, debug, or a filter such as "info,openraft=warn"
    #[arg(long, env = "ROWHOUSE_LOG", default_value = DEFAULT_LOG, hide_default_value = true, value_name = "FILTER")]
    log: String,
    /// How to write each line of the log
    #[arg(long, env = "ROWHOUSE_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,

    /// Exit when standard input closes, so that the demo's nodes cannot outlive it
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok().flatten().ok_or_else(|| "write HOST:PORT, like 127.0.0.1:7400".to_owned())
}

pub async fn run(arguments: Box<Arguments>, delegate: Delegate) -> anyhow::Result<ExitCode> {
    let filter = EnvFilter::try_new(&arguments.log).context("--log cannot be read")?;
    // At `debug`, the driver prints the values of rows.
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter.add_directive("tokio_postgres=warn".parse()?))
        .with_writer(std::io::stderr)
        // A line that cannot be written would be reported with `eprintln!`, which then panics.
        .log_internal_errors(false)
        .with_target(false);
    let format = arguments.log_format;
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    prepare_process(arguments.exit_with_stdin);
    match delegate(Delegated::Node(arguments)).await {
        Err(error) if format == LogFormat::Json => {
            tracing::error!("{error:#}");
            Ok(ExitCode::FAILURE)
        }
        served => served.map(|()| ExitCode::SUCCESS),
    }
}

fn prepare_process(exit_with_stdin: bool) {
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    // Each SQL client takes two descriptors, and the usual soft limit is 1,024.
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    if exit_with_stdin {
        std::thread::spawn(|| {
            std::io::stdin().lock().bytes().take_while(Result::is_ok).for_each(drop);
            std::process::exit(0);
        });
    }

    // With huge pages, each thread's few allocations would stay resident in steps of 2 MiB.
    if let Err(error) = nix::sys::prctl::set_thp_disable(true) {
        tracing::debug!(%error, "cannot turn huge pages off");
    }
}
