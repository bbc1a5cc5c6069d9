//! The handle to a cluster, and its options.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_proto::net::{self, Network, Tcp};
use rowhouse_proto::{Result, TableName, error, limits, pb};

use crate::cluster::{Cluster, Options};
use crate::link::Reply;
use crate::{Status, Table};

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
    options: Options,
    timeout: Duration,
}

impl Builder {
    /// The most memory for the near cache: 64 MiB unless set. Zero turns it off.
    pub fn near_cache_bytes(mut self, bytes: usize) -> Self {
        self.options.near_cache_bytes = bytes;
        self
    }

    /// How long a call may take, retries included: 10 s unless set, and 60 s at most.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The simulator's seam. It is not part of the stable interface.
    #[doc(hidden)]
    pub fn network(mut self, network: Arc<dyn Network>) -> Self {
        self.options.network = network;
        self
    }

    /// Connects through `HOST:PORT`, or any of several with commas between them. It fails if none
    /// answers.
    pub async fn connect(self, addresses: &str) -> Result<Client> {
        let seeds: Vec<String> = addresses.split(',').map(|seed| seed.trim().to_owned()).collect();
        seeds.iter().try_for_each(|seed| net::check_address(seed))?;
        let shared = Arc::new(Shared(Cluster::new(seeds, self.options)));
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
        let options = Options { network: Arc::new(Tcp), near_cache_bytes: NEAR_CACHE_BYTES };
        Builder { options, timeout: limits::TIMEOUT_DEFAULT }
    }

    /// A handle for `table` or `schema.table`, spelled in the case that the origin stores.
    ///
    /// This checks only the form of the name. The table is adopted when it is first used.
    pub fn table(&self, name: &str) -> Result<Table> {
        Ok(Table::new(self.clone(), TableName::parse(name)?))
    }

    /// A clone whose calls have another time limit, of 60 s at most.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(limits::TIMEOUT_MAX), ..self.clone() }
    }

    /// The cluster's nodes and tables, as one node sees them.
    pub async fn status(&self) -> Result<Status> {
        match self.call(pb::call::Request::Status(pb::StatusRequest {})).await? {
            Reply::Status(status) => Ok(Status::new(status)),
            _ => Err(unexpected()),
        }
    }

    /// Gives up the near cache's leases and disconnects, for every clone.
    ///
    /// Dropping the last clone does the same, but does not wait. If a process exits with a lease,
    /// the next write to a row that it had read waits for that lease to run out.
    pub async fn close(&self) {
        self.cluster().close();
        self.cluster().closed().await;
    }

    /// Makes a call that is safe to repeat, on any node.
    pub(crate) async fn call(&self, request: pb::call::Request) -> Result<Reply> {
        self.cluster().call(rand::random(), self.deadline(), || (request.clone(), None)).await
    }

    #[inline]
    pub(crate) fn cluster(&self) -> &Cluster {
        &self.shared.0
    }

    pub(crate) fn deadline(&self) -> tokio::time::Instant {
        tokio::time::Instant::now() + self.timeout
    }
}

pub(crate) fn unexpected() -> rowhouse_proto::Error {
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
