//! Checks a config against the origin, and gives it to the cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::{Origin, placeholders};
use rowhouse_proto::config::{Config, TableConfig};
use rowhouse_proto::{ErrorKind, Result, Schema, TableName, config_file, error, pb};
use rowhouse_raft::Disk;
use rowhouse_raft::catalog::Command;
use rowhouse_raft::settings::{CodeTable, Configured};
use tokio::time::{Instant, sleep};
use xxhash_rust::xxh3::xxh3_64;

use crate::context::Context;
use crate::identity::Identity;
use crate::{groups, loaders};

/// The shortest `sweep_interval`.
const SWEEP_PERIOD: Duration = Duration::from_millis(100);
const PROPOSE_WAIT: Duration = Duration::from_secs(5);

/// Replaces the cluster's config, or with `dry_run` only says what that would change.
pub(crate) async fn apply(context: &Context, request: &pb::ApplyRequest) -> Result<pb::ApplyReply> {
    let config = config_file::parse(&request.file, &request.toml)?;
    check_staleness(&config, context.max_staleness())?;
    let settings = current(context).await?;
    let mut warnings = check(&config, &*context.origin, &settings.code_tables()).await?;
    let (old, new) = (&settings.configured, Configured::new(&config)?);
    let mut changes = differences(&old.tables, &new.tables);
    changes.extend(groups::differences(&old.groups, &new.groups));
    for name in
        old.tokens.keys().chain(new.tokens.keys().filter(|name| !old.tokens.contains_key(*name)))
    {
        match (old.tokens.get(name), new.tokens.get(name)) {
            (old, new) if old == new => {}
            (old, new) => changes.push(format!(
                "token {name}: {} it",
                old.map_or("add", |_| new.map_or("revoke", |_| "change"))
            )),
        }
    }
    if !new.tokens.is_empty() && !context.security.has_token() {
        warnings
            .push("the nodes have no ROWHOUSE_TOKEN, so every caller may do everything".to_owned());
    }
    if old.replace_after != new.replace_after {
        changes.push(
            new.replace_after.map_or("unset replace_after".into(), |wait| {
                format!("set replace_after = {wait:?}")
            }),
        );
    }
    if !request.dry_run && !changes.is_empty() {
        context.groups.propose(Command::Configure(new), Instant::now() + PROPOSE_WAIT).await?;
        groups::await_tables(context).await;
        // The feed drops the rows of any table whose loader has changed, at its next mark.
        context.asks.spread(context.max_staleness()).await;
    }
    Ok(pb::ApplyReply { changes, warnings })
}

pub(crate) async fn report(context: &Context) -> Result<pb::ConfigReply> {
    let mut config = current(context).await?.configured.to_config();
    config.max_staleness = Some(context.max_staleness());
    Ok(pb::ConfigReply { toml: config.to_toml() })
}

/// The settings, once this node has everything that was committed before the call.
async fn current(context: &Context) -> Result<rowhouse_raft::settings::Settings> {
    context.groups.catch_up(Instant::now() + PROPOSE_WAIT).await?;
    Ok(context.groups.catalog().state().settings.clone())
}

/// Gives the cluster this node's loaders, and its config unless an earlier run already has. So a
/// restart with an old file does not undo a later `apply`.
pub(crate) async fn on_start(context: Arc<Context>, disk: Arc<dyn Disk>, config: Option<Config>) {
    let hash = config.as_ref().map(|config| xxh3_64(config.to_toml().as_bytes()));
    let changed = config.filter(|_| hash != context.identity.config_hash).map(Ok);
    let recovered = || context.identity.recovered_config.as_deref().map(Config::parse);
    let configured = changed.or_else(recovered).map(|config| Configured::new(&config?));
    let give = async || {
        let (me, deadline) = (context.identity.node, Instant::now() + PROPOSE_WAIT);
        let provided = current(&context).await?.provided.get(&me).cloned().unwrap_or_default();
        if provided != context.code_loaders.tables {
            context
                .groups
                .propose(Command::Provide(me, context.code_loaders.tables.clone()), deadline)
                .await?;
        }
        if let Some(configured) = configured.clone().transpose()? {
            context.groups.propose(Command::Configure(configured), deadline).await?;
            Identity {
                config_hash: hash.or(context.identity.config_hash),
                recovered_config: None,
                ..context.identity.clone()
            }
            .save(&*disk)
            .await?;
        }
        current(&context).await
    };
    let catalog = context.groups.catalog();
    drop(
        catalog
            .subscribe()
            .wait_for(|catalog| catalog.members.contains_key(&context.identity.node))
            .await,
    );
    while let Err(error) = give().await {
        tracing::debug!(%error, "the config will be given again");
        sleep(Duration::from_millis(100)).await;
    }
    groups::await_tables(&context).await;
    context.is_configured.send_replace(true);
}

/// Fails if the config asks for another `max_staleness` than the cluster has.
pub(crate) fn check_staleness(config: &Config, fixed: Duration) -> Result<()> {
    let Some(asked) = config.max_staleness.filter(|asked| *asked != fixed) else { return Ok(()) };
    let problem = format!(
        "it is {asked:?} here, but this cluster was founded with {fixed:?}; remove the key, or found \
         a new cluster with --take-over"
    );
    Err(config_file::blame(config, (vec!["max_staleness".into()], problem)))
}

/// Fails if a loader's SQL, a group or a column is wrong. Returns a warning for each missing table.
pub(crate) async fn check(
    config: &Config,
    origin: &dyn Origin,
    code: &[CodeTable],
) -> Result<Vec<String>> {
    let mut warnings = check_tables(config, origin, code).await?;
    for (name, design) in config_file::groups(config)? {
        match groups::check(&design, origin, code).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) if error.kind() == ErrorKind::UnknownTable => {
                warnings.push(error.to_string())
            }
            Err(error) => {
                return Err(config_file::blame(
                    config,
                    (vec!["groups".into(), name], error.to_string()),
                ));
            }
            Ok(()) => {}
        }
    }
    Ok(warnings)
}

async fn check_tables(
    config: &Config,
    origin: &dyn Origin,
    code: &[CodeTable],
) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (written, table) in &config.tables {
        let blame = |keys: &[&str], problem: String| {
            let path = ["tables", written].into_iter().chain(keys.iter().copied()).map(Into::into);
            config_file::blame(config, (path.collect(), problem))
        };
        let name = TableName::parse(written)?;
        let described = match code.iter().find(|code| code.schema.name == name) {
            Some(_) if table.loader.is_some() => {
                Err(error!(Invalid, "it has a loader in code too; keep one"))
            }
            Some(code) => Ok(Schema::clone(&code.schema)),
            None => loaders::describe_in_origin(origin, &name, table.loader.as_ref()).await,
        };
        match described {
            Ok(schema) => check_columns(&schema, table)
                .map_err(|(keys, error)| blame(keys, error.to_string()))?,
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) if error.kind() == ErrorKind::UnknownTable && table.loader.is_none() => {
                warnings.push(error.to_string());
            }
            Err(error) => {
                return Err(blame(&["loader"][..table.loader.iter().len()], error.to_string()));
            }
        }
    }
    Ok(warnings)
}

fn check_columns(
    schema: &Schema,
    table: &TableConfig,
) -> Result<(), (&'static [&'static str], rowhouse_proto::Error)> {
    for index in &table.indexes {
        schema.indexes_of(index).map_err(|error| (&["indexes"][..], error))?;
    }
    let Some(loader) = &table.loader else { return Ok(()) };
    for (keys, sql) in
        [(&["loader", "store"], &loader.store), (&["loader", "delete"], &loader.delete)]
    {
        for column in sql.iter().flat_map(|sql| placeholders(sql)) {
            let index = schema.index_of(column).map_err(|error| (&keys[..], error))?;
            if keys[1] == "delete" && !schema.key.contains(&index) {
                return Err((keys, error!(Invalid, "it is given only the key, not :{column}")));
            }
        }
    }
    Ok(())
}

/// A line for each setting that differs.
fn differences(
    old: &BTreeMap<TableName, TableConfig>,
    new: &BTreeMap<TableName, TableConfig>,
) -> Vec<String> {
    let (mut lines, default) = (Vec::new(), TableConfig::default());
    for name in old.keys().chain(new.keys().filter(|name| !old.contains_key(*name))) {
        let (old, new) = (old.get(name).unwrap_or(&default), new.get(name).unwrap_or(&default));
        let (before, after) = (
            toml::Table::try_from(old).unwrap_or_default(),
            toml::Table::try_from(new).unwrap_or_default(),
        );
        for key in before.keys().chain(after.keys().filter(|key| !before.contains_key(*key))) {
            match (before.get(key), after.get(key)) {
                (None, Some(value)) => lines.push(format!("{name}: set {key} = {value}")),
                (Some(value), None) => lines.push(format!("{name}: unset {key}, which is {value}")),
                (Some(was), Some(value)) if was != value => {
                    lines.push(format!("{name}: change {key} from {was} to {value}"))
                }
                _ => {}
            }
        }
        if (&old.loader, old.ttl) != (&new.loader, new.ttl) {
            lines.push(format!("{name}: drop its cached rows"));
        }
    }
    lines
}

/// Keeps the holder's limits as the config says, and sweeps its tables.
pub(crate) async fn keep_limits(context: Arc<Context>) {
    let mut version = None;
    loop {
        let changed = Some(&context.groups.catalog().state().settings)
            .filter(|settings| Some(settings.version) != version)
            .cloned();
        if let Some(settings) = changed {
            version = Some(settings.version);
            context.holder.configure(settings.configured.tables);
        }
        context.holder.sweep();
        sleep(SWEEP_PERIOD).await;
    }
}
