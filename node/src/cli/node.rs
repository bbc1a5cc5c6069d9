//! `rowhouse node`.

use std::io::{IsTerminal, Read};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use bytesize::ByteSize;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use rowhouse::{Config, Node, Options};
use tracing_subscriber::EnvFilter;

use super::secrets::Credentials;

/// Openraft reports every missed heartbeat as an error. What matters of that, the node logs.
const DEFAULT_LOG: &str = "warn,rowhouse=info,openraft=off,chitchat=off";

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to serve gRPC, on TCP, and gossip, on UDP
    #[arg(long, env = "ROWHOUSE_LISTEN", default_value = "127.0.0.1:7400", value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,
    /// Where others reach this node, if not at --listen
    #[arg(long, env = "ROWHOUSE_ADVERTISE", value_name = "ADDR", value_parser = address)]
    advertise: Option<SocketAddr>,
    /// Nodes of the cluster to join, with commas between them
    #[arg(long, env = "ROWHOUSE_JOIN", value_name = "ADDR", value_delimiter = ',')]
    join: Vec<String>,
    /// postgres://USER@HOST/DATABASE, libpq's key=value pairs, or sqlite:PATH [default: the cluster's, or a new SQLite file]
    #[arg(long, env = "ROWHOUSE_ORIGIN", hide_env_values = true, value_name = "URL")]
    origin: Option<String>,
    /// Where to keep this node's state [default: rowhouse-data/PORT]
    #[arg(long, env = "ROWHOUSE_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A TOML file of settings for the whole cluster
    #[arg(long, env = "ROWHOUSE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The most memory for cached rows and SQL results
    #[arg(long, env = "ROWHOUSE_MEMORY", default_value = "1GiB", value_name = "SIZE")]
    memory: ByteSize,
    /// Where to serve PostgreSQL's wire protocol [default: one port above --listen]
    #[arg(long, env = "ROWHOUSE_SQL_LISTEN", value_name = "ADDR", value_parser = address)]
    sql_listen: Option<SocketAddr>,
    /// A PEM certificate chain for SQL clients, if not that of --tls
    #[arg(long, env = "ROWHOUSE_SQL_CERTIFICATE", value_name = "FILE", requires = "sql_key")]
    sql_certificate: Option<PathBuf>,
    /// The PEM private key of --sql-certificate
    #[arg(long, env = "ROWHOUSE_SQL_KEY", value_name = "FILE", requires = "sql_certificate")]
    sql_key: Option<PathBuf>,
    /// Where to serve HTTP [default: two ports above --listen]
    #[arg(long, env = "ROWHOUSE_HTTP_LISTEN", value_name = "ADDR", value_parser = address)]
    http_listen: Option<SocketAddr>,
    #[command(flatten)]
    credentials: Credentials,

    /// Require a certificate from the same authority of every gRPC caller
    #[arg(long, env = "ROWHOUSE_MUTUAL_TLS", value_parser = clap::builder::FalseyValueParser::new())]
    mutual_tls: bool,

    /// Listen beyond loopback without a token and TLS
    #[arg(long, env = "ROWHOUSE_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,

    /// The most SQL connections, and the most library clients
    #[arg(long, env = "ROWHOUSE_MAX_CONNECTIONS", default_value_t = Options::default().max_connections, value_name = "COUNT")]
    max_connections: usize,

    /// Take the origin from the cluster that has it, once that one's leases have run out
    #[arg(long, env = "ROWHOUSE_TAKE_OVER", value_parser = clap::builder::FalseyValueParser::new())]
    take_over: bool,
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

pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let filter = EnvFilter::try_new(&arguments.log).context("--log cannot be read")?;
    // At `debug`, the driver prints the values of rows.
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter.add_directive("tokio_postgres=warn".parse()?))
        .with_writer(std::io::stderr)
        .with_target(false);
    let format = arguments.log_format;
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    match serve(arguments).await {
        Err(error) if format == LogFormat::Json => {
            tracing::error!("{error:#}");
            Ok(ExitCode::FAILURE)
        }
        served => served.map(|()| ExitCode::SUCCESS),
    }
}

async fn serve(arguments: Arguments) -> anyhow::Result<()> {
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    // Each SQL client takes two descriptors, and the usual soft limit is 1,024.
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    if arguments.exit_with_stdin {
        std::thread::spawn(|| {
            std::io::stdin().lock().bytes().take_while(Result::is_ok).for_each(drop);
            std::process::exit(0);
        });
    }

    // With huge pages, each thread's few allocations would stay resident in steps of 2 MiB.
    if let Err(error) = nix::sys::prctl::set_thp_disable(true) {
        tracing::debug!(%error, "cannot turn huge pages off");
    }

    let options = options(arguments)?;
    let mut interrupted = std::pin::pin!(super::interrupted()?);
    let node = tokio::select! {
        started = Node::start(options) => started?,
        () = &mut interrupted => return Ok(()),
    };
    tokio::select! {
        finished = node.finished() => return Ok(finished?),
        () = interrupted => tracing::info!("stopping"),
    }
    node.stop().await;
    Ok(())
}

fn options(arguments: Arguments) -> anyhow::Result<Options> {
    let listen = arguments.listen;
    let beside = |given: Option<SocketAddr>, above, flag| {
        let default =
            listen.port().checked_add(above).map(|port| SocketAddr::new(listen.ip(), port));
        given.or(default).with_context(|| format!("no port is free above --listen; give {flag}"))
    };

    let mut options = Options::default();
    options.listen = listen;
    options.advertise = arguments.advertise;
    options.join = arguments
        .join
        .iter()
        .map(|seed| seed.trim().to_owned())
        .filter(|seed| !seed.is_empty())
        .collect();
    (options.origin, options.wait_for_origin) = (arguments.origin, true);
    options.data_dir = arguments.data_dir;
    options.config = arguments.config.as_deref().map(Config::read).transpose()?;
    options.memory_bytes = usize::try_from(arguments.memory.as_u64()).unwrap_or(usize::MAX);
    options.sql_listen = Some(beside(arguments.sql_listen, 1, "--sql-listen")?);
    options.http_listen = Some(beside(arguments.http_listen, 2, "--http-listen")?);
    (options.sql_certificate, options.sql_key) = (arguments.sql_certificate, arguments.sql_key);
    options.take_over = arguments.take_over;
    (options.token, options.tls) = (arguments.credentials.token()?, arguments.credentials.tls);
    (options.mutual_tls, options.insecure) = (arguments.mutual_tls, arguments.insecure);
    options.max_connections = arguments.max_connections;
    Ok(options)
}
