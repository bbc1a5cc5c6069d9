//! Gives a config to the cluster, and keeps this node as the config says.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_config::file as config_file;
use rowhouse_config::{Config, TableConfig};
use rowhouse_proto::pb;
use rowhouse_raft::catalog::Command;
use rowhouse_raft::settings::Configured;
use rowhouse_raft::{Disk, Staleness};
use rowhouse_types::{ErrorKind, Result, TableName, error};
use tokio::time::{Instant, sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use super::config_check::check;
use crate::cache::{Cache, Told};
use crate::cache_groups::{self, CacheGroups};
use crate::cluster::{Cluster, Identity};
use crate::rpc::marks::ASKING_VERSION;
use crate::source::Source;

/// How often the tables are looked at, unless one has a shorter `sweep_interval`.
const SWEEP_PERIOD: Duration = Duration::from_millis(250);
const PROPOSE_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Configurator {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub source: Arc<Source>,
    pub groups: Arc<CacheGroups>,
    /// Whether the nodes have a token of their own, without which further tokens mean nothing.
    pub has_token: bool,
}

impl Configurator {
    /// Replaces the cluster's config, or with `dry_run` only says what that would change.
    pub async fn apply(&self, request: &pb::ApplyRequest) -> Result<pb::ApplyReply> {
        let config = config_file::parse(&request.file, &request.toml)?;
        let settings = self.current().await?;
        let mut warnings = check(&config, &*self.source.origin, &settings.code_tables()).await?;
        let (old, new) = (&settings.configured, Configured::new(&config)?);
        let mut changes = differences(&old.tables, &new.tables);
        changes.extend(cache_groups::differences(&old.groups, &new.groups));
        for name in old
            .tokens
            .keys()
            .chain(new.tokens.keys().filter(|name| !old.tokens.contains_key(*name)))
        {
            match (old.tokens.get(name), new.tokens.get(name)) {
                (old, new) if old == new => {}
                (old, new) => changes.push(format!(
                    "token {name}: {} it",
                    old.map_or("add", |_| new.map_or("revoke", |_| "change"))
                )),
            }
        }
        if !new.tokens.is_empty() && !self.has_token {
            warnings.push(
                "the nodes have no ROWHOUSE_TOKEN, so every caller may do everything".to_owned(),
            );
        }
        let Staleness { wanted: current, longest, .. } = self.cluster.staleness();
        if let Some(wanted) = config.max_staleness.filter(|wanted| *wanted != current) {
            changes.push(format!("change max_staleness from {current:?} to {wanted:?}"));
            if wanted < longest {
                warnings.push(format!(
                    "leases that are out last for up to {longest:?}, and the new max_staleness \
                     holds only after that"
                ));
            }
        }
        if old.replace_after != new.replace_after {
            changes.push(new.replace_after.map_or("unset replace_after".into(), |wait| {
                format!("set replace_after = {wait:?}")
            }));
        }
        let (before, after) = (old.to_config(), new.to_config());
        if before.only != after.only {
            changes.push(
                after.only.map_or("unset only".into(), |only| format!("set only = {only:?}")),
            );
        }
        if before.exclude != after.exclude {
            changes.push(format!("set exclude = {:?}", after.exclude));
        }
        if old.compare != new.compare {
            changes.push(format!("set compare = {}", new.compare));
        }
        if !request.dry_run && !changes.is_empty() {
            self.configure(new, config.max_staleness).await?;
            self.groups.await_tables().await;
            // The feed drops the rows of any table whose loader has changed, at its next mark.
            self.cache.wait_for_holders(Told::Anything).await;
        }
        Ok(pb::ApplyReply { changes, warnings })
    }

    pub async fn report(&self) -> Result<pb::ConfigReply> {
        let mut config = self.current().await?.configured.to_config();
        config.max_staleness = Some(self.cluster.staleness().wanted);
        Ok(pb::ConfigReply { toml: config.to_toml() })
    }

    /// With no `max_staleness`, the cluster keeps the one that it has. This node must have caught up.
    async fn configure(
        &self,
        configured: Configured,
        max_staleness: Option<Duration>,
    ) -> Result<()> {
        let (raft, deadline) = (&self.cluster.raft, Instant::now() + PROPOSE_WAIT);
        if !configured.scope.is_everything() {
            self.await_upgrade("knows neither `only` nor `exclude`").await?;
        }
        if configured.compare {
            self.await_upgrade("does not know `compare`").await?;
        }
        if let Some(wanted) = max_staleness.filter(|it| *it != self.cluster.staleness().wanted) {
            self.await_upgrade("cannot change `max_staleness`").await?;
            let founding = self.cluster.identity.max_staleness;
            raft.propose(Command::SetStaleness { founding, wanted }, deadline).await?;
        }
        raft.propose(Command::Configure(configured), deadline).await
    }

    /// Fails unless every member reads wire version 2. A new cluster takes a moment to agree on that.
    async fn await_upgrade(&self, lack: &str) -> Result<()> {
        let mut catalog = self.cluster.catalog().subscribe();
        let agreed = catalog.wait_for(|it| it.wire_version() >= ASKING_VERSION);
        let refusal =
            |_| error!(Invalid, "some nodes run a release that {lack}; upgrade them first");
        timeout(PROPOSE_WAIT / 2, agreed).await.map(drop).map_err(refusal)
    }

    /// The settings, once this node has everything that was committed before the call.
    async fn current(&self) -> Result<rowhouse_raft::settings::Settings> {
        self.cluster.raft.catch_up(Instant::now() + PROPOSE_WAIT).await?;
        Ok(self.cluster.catalog().state().settings.clone())
    }

    /// Gives the cluster this node's loaders, and its config unless an earlier run already has. So
    /// a restart with an old file does not undo a later `apply`.
    pub async fn on_start(self: Arc<Self>, disk: Arc<dyn Disk>, config: Option<Config>) {
        let hash = config.as_ref().map(|config| xxh3_64(config.to_toml().as_bytes()));
        let changed = config.filter(|_| hash != self.cluster.identity.config_hash).map(Ok);
        let recovered = || self.cluster.identity.recovered_config.as_deref().map(Config::parse);
        let configured = changed.or_else(recovered).map(|config| {
            config.and_then(|config| Ok((Configured::new(&config)?, config.max_staleness)))
        });
        let give = async || {
            let (me, deadline) = (self.cluster.me(), Instant::now() + PROPOSE_WAIT);
            let settings = self.current().await?;
            let provided = settings.provided.get(&me).cloned().unwrap_or_default();
            if provided != self.source.code_loaders.tables {
                self.cluster
                    .raft
                    .propose(
                        Command::Provide(me, self.source.code_loaders.tables.clone()),
                        deadline,
                    )
                    .await?;
            }
            if let Some((configured, max_staleness)) = configured.clone().transpose()? {
                let mut former = settings.configured.to_config();
                let clears = config_file::is_empty(&configured.to_config());
                self.configure(configured, max_staleness).await?;
                if clears && !config_file::is_empty(&former) {
                    // The hashes of tokens do not belong in a log.
                    former.tokens.values_mut().for_each(|token| token.sha256.clear());
                    let former = former.to_toml();
                    tracing::warn!(
                        ?former,
                        "this node's --config has cleared the cluster's config"
                    );
                }
                Identity {
                    config_hash: hash.or(self.cluster.identity.config_hash),
                    recovered_config: None,
                    ..self.cluster.identity.clone()
                }
                .save(&*disk)
                .await?;
            }
            self.current().await
        };
        let catalog = self.cluster.catalog();
        drop(
            catalog
                .subscribe()
                .wait_for(|catalog| catalog.members.contains_key(&self.cluster.me()))
                .await,
        );
        while let Err(error) = give().await {
            match error.kind() {
                ErrorKind::Invalid => tracing::warn!(%error, "the config will be given again"),
                _ => tracing::debug!(%error, "the config will be given again"),
            }
            sleep(Duration::from_millis(100)).await;
        }
        self.groups.await_tables().await;
        self.cluster.lifecycle.is_configured.send_replace(true);
    }

    /// Keeps the holder's limits as the config says, and sweeps its tables.
    pub async fn keep_limits(self: Arc<Self>) {
        let (mut version, mut period) = (None, SWEEP_PERIOD);
        loop {
            let changed = Some(&self.cluster.catalog().state().settings)
                .filter(|settings| Some(settings.version) != version)
                .cloned();
            if let Some(settings) = changed {
                version = Some(settings.version);
                let tables = settings.configured.tables.values();
                period = tables.map(|it| it.eviction.sweep_interval).fold(SWEEP_PERIOD, Ord::min);
                self.cache.holder.configure(settings.configured.tables);
            }
            self.cache.sweep();
            tokio::time::sleep_until(self.cluster.lifecycle.next_round(period)).await;
        }
    }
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
