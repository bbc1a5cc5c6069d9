//! The handle to a cluster, and its options.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_config::file as config_file;
use rowhouse_proto::pb;
use rowhouse_proto::pb::event::Kind;
use rowhouse_runtime::net::{self, Dialer, Network, Tcp};
use rowhouse_runtime::tls::Secured;
use rowhouse_runtime::token::Token;
use rowhouse_types::{Result, TableName, error, limits};

use crate::cluster::{Cluster, Options};
use crate::link::Reply;
use crate::{Config, Status, Table, Transaction};

const NEAR_CACHE_BYTES: usize = 64 << 20;

/// A connection to a cluster. Clones are cheap, and share connections and the near cache.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Duration,
}

/// Closes the cluster's connections when the last handle goes. Their tasks do not hold one.
struct Shared(Arc<Cluster>);

impl Drop for Shared {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Options for a [`Client`].
///
/// ```no_run
/// # async fn example() -> rowhouse_client::Result<()> {
/// let client = rowhouse_client::Client::builder()
///     .near_cache_bytes(256 << 20)
///     .timeout(std::time::Duration::from_secs(5))
///     .connect("10.0.0.1:7400,10.0.0.2:7400")
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    network: Arc<dyn Network>,
    token: String,
    tls: Option<PathBuf>,
    near_cache_bytes: usize,
    timeout: Duration,
}

/// What [`Client::apply`] did, or would do. The lines are for people, and their wording may change.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Applied {
    /// A line for each change. Empty if the cluster has this config already.
    pub changes: Vec<String>,
    /// A line for each table that the origin does not have.
    pub warnings: Vec<String>,
}

impl Builder {
    /// The most memory for the near cache: 64 MiB unless set. Zero turns it off.
    pub fn near_cache_bytes(mut self, bytes: usize) -> Self {
        self.near_cache_bytes = bytes;
        self
    }

    /// How long a call may take, retries included: 10 s unless set, and 60 s at most.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The secret that the cluster asks for: by default, the variable `ROWHOUSE_TOKEN`.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = token.into();
        self
    }

    /// Uses TLS, with a folder that has the cluster's `ca.crt` and, for mutual TLS, `tls.crt` and
    /// `tls.key`. By default it is the variable `ROWHOUSE_TLS`, and with neither there is no TLS.
    pub fn tls(mut self, folder: impl Into<PathBuf>) -> Self {
        self.tls = Some(folder.into());
        self
    }

    /// The simulator's seam, which takes the place of TLS. It is not part of the stable interface.
    #[doc(hidden)]
    pub fn network(self, network: Arc<dyn Network>) -> Self {
        Self { network, tls: None, ..self }
    }

    /// Connects through `HOST:PORT`, or any of several with commas between them. It fails if none
    /// answers.
    pub async fn connect(self, addresses: &str) -> Result<Client> {
        let seeds: Vec<String> = addresses.split(',').map(|seed| seed.trim().to_owned()).collect();
        seeds.iter().try_for_each(|seed| net::check_address(seed))?;
        let network = match &self.tls {
            Some(folder) => Arc::new(Secured::client(self.network, folder)?),
            None => self.network,
        };
        let dialer = Dialer { network, token: Token::new(&self.token)? };
        let shared = Arc::new(Shared(Cluster::new(
            seeds,
            Options { dialer, near_cache_bytes: self.near_cache_bytes },
        )));
        shared.0.start().await?;
        Ok(Client { shared, timeout: self.timeout.min(limits::TIMEOUT_MAX) })
    }
}

impl Client {
    /// Connects with the default options. See [`Builder::connect`].
    pub async fn connect(addresses: &str) -> Result<Self> {
        Self::builder().connect(addresses).await
    }

    /// Starts setting options.
    pub fn builder() -> Builder {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        Builder {
            network: Arc::new(Tcp),
            token: variable("ROWHOUSE_TOKEN").unwrap_or_default().to_string_lossy().into_owned(),
            tls: variable("ROWHOUSE_TLS").map(Into::into),
            near_cache_bytes: NEAR_CACHE_BYTES,
            timeout: limits::TIMEOUT_DEFAULT,
        }
    }

    /// A handle for `table` or `schema.table`, spelled in the case that the origin stores.
    ///
    /// This checks only the form of the name. The table is adopted when it is first used.
    pub fn table(&self, name: &str) -> Result<Table> {
        Ok(Table::new(self.clone(), TableName::parse(name)?))
    }

    /// Starts a transaction. This does no I/O.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.clone())
    }

    /// The cluster's config.
    pub async fn config(&self) -> Result<Config> {
        match self.call(pb::call::Request::Config(pb::ConfigRequest {})).await? {
            Kind::Config(reply) => Config::parse(&reply.toml),
            _ => Err(unexpected()),
        }
    }

    /// Replaces the cluster's config. A table that `config` leaves out goes back to the defaults.
    ///
    /// ```no_run
    /// # async fn example(client: rowhouse_client::Client) -> rowhouse_client::Result<()> {
    /// let mut config = client.config().await?;
    /// config.table("track").indexes.push(vec!["album_id".into()]);
    /// client.apply(&config).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn apply(&self, config: &Config) -> Result<Applied> {
        self.send_config(config, false).await
    }

    /// Checks `config` and says what [`Client::apply`] would do, but changes nothing.
    pub async fn dry_run(&self, config: &Config) -> Result<Applied> {
        self.send_config(config, true).await
    }

    /// A clone whose calls have another time limit, of 60 s at most.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(limits::TIMEOUT_MAX), ..self.clone() }
    }

    /// The cluster's nodes and tables, as one node sees them.
    pub async fn status(&self) -> Result<Status> {
        match self.call(pb::call::Request::Status(pb::StatusRequest {})).await? {
            Kind::Status(status) => Ok(Status::new(status)),
            _ => Err(unexpected()),
        }
    }

    /// Removes the member at `address`, alive or dead, and waits until the others have its work.
    /// If that takes longer than the timeout, it goes on all the same.
    pub async fn remove_node(&self, address: &str) -> Result<()> {
        let deadline = self.deadline();
        self.call(pb::call::Request::Leave(pb::LeaveRequest { address: address.to_owned() }))
            .await?;
        while self.status().await?.nodes.iter().any(|node| node.address == address) {
            if tokio::time::Instant::now() > deadline {
                return Err(error!(Unavailable, "{address} is still leaving; see rowhouse status"));
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }

    /// Gives up the near cache's leases and disconnects, for every clone.
    ///
    /// Dropping the last clone does the same, but does not wait. If a process exits with a lease,
    /// the next write to a row that it had read waits for that lease to run out.
    pub async fn close(&self) {
        self.cluster().close();
        self.cluster().closed().await;
    }

    async fn send_config(&self, config: &Config, dry_run: bool) -> Result<Applied> {
        let (file, toml) = config_file::source(config);
        match self.call(pb::call::Request::Apply(pb::ApplyRequest { toml, file, dry_run })).await? {
            Kind::Apply(pb::ApplyReply { changes, warnings }) => Ok(Applied { changes, warnings }),
            _ => Err(unexpected()),
        }
    }

    /// Makes a call that is safe to repeat, on any node.
    pub(crate) async fn call(&self, request: pb::call::Request) -> Result<Kind> {
        match self
            .cluster()
            .call(rand::random(), self.deadline(), || (request.clone(), None))
            .await?
        {
            Reply::Other(reply) => Ok(reply),
            Reply::Read(..) => Err(unexpected()),
        }
    }

    #[inline]
    pub(crate) fn cluster(&self) -> &Cluster {
        &self.shared.0
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(crate) fn deadline(&self) -> tokio::time::Instant {
        tokio::time::Instant::now() + self.timeout
    }
}

pub(crate) fn unexpected() -> rowhouse_types::Error {
    error!(Internal, "a node's reply does not fit the call")
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
