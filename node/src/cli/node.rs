//! `rowhouse node` and `rowhouse recover`.

use std::io::Write;
use std::net::SocketAddr;

use anyhow::Context;
use rowhouse::{Config, Node, Options};
use rowhouse_cli::{NodeArguments, Recover, interrupted};

pub async fn serve(arguments: NodeArguments) -> anyhow::Result<()> {
    let options = options(arguments)?;
    let mut interrupted = std::pin::pin!(interrupted()?);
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

pub async fn recover(Recover { data_dir, origin }: Recover) -> anyhow::Result<()> {
    let mut options = Options::default();
    (options.data_dir, options.origin) = (Some(data_dir), origin);
    rowhouse::recover(&options).await?;
    writeln!(
        std::io::stdout(),
        "This data directory now founds a new cluster, with the old one's config.\n\
         Start its node without --join. Start any other with --join and an empty --data-dir."
    )?;
    Ok(())
}

fn options(arguments: NodeArguments) -> anyhow::Result<Options> {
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
    options.token_file = arguments.credentials.lasting_token_file();
    (options.token, options.tls) = (arguments.credentials.tokens()?, arguments.credentials.tls);
    (options.mutual_tls, options.insecure) = (arguments.mutual_tls, arguments.insecure);
    options.max_connections = arguments.max_connections;
    Ok(options)
}
