//! Where a table's rows come from: the origin's table of that name, SQL that the config declares,
//! or a [`Loader`](crate::Loader) in the program that embeds the node.

mod code;
mod table_limit;

use std::sync::Arc;
use std::time::Duration;

use rowhouse_config as config;
use rowhouse_config::LoaderConfig;
use rowhouse_origin::{Lookup, Origin};
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::scope::Scope;
use rowhouse_types::{Adoption, Loading, Result, Row, Schema, TableName, error};

pub(crate) use self::code::CodeLoaders;
pub(crate) use self::table_limit::TableLimit;
use crate::cluster::Cluster;
use crate::metrics::Metrics;

pub(crate) struct Source {
    pub origin: Arc<dyn Origin>,
    pub code_loaders: CodeLoaders,
    /// That of the config which this node was started with. It holds until the cluster has that config.
    first_scope: Scope,
    cluster: Arc<Cluster>,
    metrics: Arc<Metrics>,
}

impl Source {
    pub fn new(
        origin: Arc<dyn Origin>,
        code_loaders: CodeLoaders,
        first_scope: Scope,
        cluster: Arc<Cluster>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self { origin, code_loaders, first_scope, cluster, metrics }
    }

    /// A table's schema at this moment.
    pub async fn describe(&self, name: &TableName) -> Result<Schema> {
        let source = self.cluster.catalog().state().settings.source(name);
        match source.code {
            Some(schema) => Ok(Schema::clone(&schema)),
            None => describe_in_origin(&*self.origin, name, source.loader.as_ref()).await,
        }
    }

    /// Makes a table ready to be cached. The origin starts to stream its changes, unless it has a
    /// loader.
    pub async fn adopt(&self, name: &TableName) -> Result<Adoption> {
        let scope = self.cluster.catalog().state().settings.configured.scope.clone();
        let first =
            Some(&self.first_scope).filter(|_| !*self.cluster.lifecycle.is_configured.borrow());
        for scope in [&scope].into_iter().chain(first).filter(|it| !it.is_everything()) {
            if !scope.admits(name) {
                return Err(Scope::refusal(name));
            }
            if name.as_str() != DEFINITIONS {
                self.origin.check_relatives(name, scope).await?;
            }
        }
        let source = self.cluster.catalog().state().settings.source(name);
        match source.code.is_some() || source.loader.is_some() {
            true => self.origin.adopt_unstreamed(self.describe(name).await?).await,
            false => self.origin.adopt(name).await,
        }
    }

    /// Reads some sets, all from one snapshot if they are in the origin.
    pub async fn load(&self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        let Lookup { schema, columns, keys } = lookup;
        self.metrics.loads.inc();
        let timer = self.metrics.origin_seconds.start_timer();
        let sets = match schema.loading {
            Loading::Code => self.code_loaders.load(lookup).await?,
            _ => self.origin.load(lookup).await?,
        };
        let each = timer.stop_and_record() / keys.len().max(1) as f64;
        self.metrics.reads.note_load(&schema.name, Duration::from_secs_f64(each));
        match keys.iter().zip(&sets).find(|(_, set)| set.len() > 1 && *columns == schema.key) {
            Some((key, _)) => Err(error!(
                Invalid,
                "the loader of {} gives several rows for key {key}; give it a key that tells them apart",
                schema.name
            )),
            None => Ok(sets),
        }
    }
}

/// The schema of one of the origin's tables, or of the rows that a declared loader gives.
pub(crate) async fn describe_in_origin(
    origin: &dyn Origin,
    name: &TableName,
    loader: Option<&LoaderConfig>,
) -> Result<Schema> {
    let Some(loader) = loader else { return origin.describe(name).await };
    let declared =
        config::declare(name, loader).map_err(|(_, problem)| error!(Invalid, "{problem}"))?;
    let mut schema = Schema::new(name.clone(), origin.describe_declared(&declared).await?, &[]);
    schema.key = schema.indexes_of(&declared.key)?;
    Ok(Schema { loading: Loading::Declared(Arc::new(declared)), ..schema })
}
