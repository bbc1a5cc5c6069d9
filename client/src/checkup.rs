//! Checks on a running cluster.

use futures_util::future::try_join_all;
use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::{Result, error, limits};
use serde::Serialize;
use tokio::time::timeout;

use crate::Client;
use crate::client::unexpected;

/// No more of one node's differences than this are listed.
const LISTED_MAX: usize = 100;

/// Something that is wrong with a cluster or its origin. The texts are for people.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// False for a warning: Rowhouse works, but not as well or as safely as it could.
    pub is_fault: bool,
    /// True if nothing is wrong, and this is only advice or something to know.
    pub is_note: bool,
    /// What is wrong.
    pub problem: String,
    /// What to do.
    pub remedy: String,
    /// The most of the origin's time that the remedy could have saved since the nodes started, or zero.
    pub saves_micros: u64,
}

/// What [`Client::verify`] found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// How many nodes were asked.
    pub nodes: u64,
    /// How many of their sets were compared.
    pub sets: u64,
    /// How many were not, because they went or changed shape meanwhile, or have a loader.
    pub skipped: u64,
    /// How many differ from the origin's.
    pub different: u64,
    /// Descriptions of the differences, for people to read: up to 100 for each node.
    pub differences: Vec<String>,
}

impl Client {
    /// Checks the origin, as a node reaches it, and the cluster.
    pub async fn doctor(&self) -> Result<Vec<Finding>> {
        match self.call(Request::Doctor(pb::DoctorRequest {})).await? {
            Kind::Doctor(reply) => {
                Ok(reply.findings.into_iter().map(Finding::from_report).collect())
            }
            _ => Err(unexpected()),
        }
    }

    /// Has every node that it can reach read all of its sets from the origin again, and compare
    /// them. Each comparison is of one moment, so writes cause no false alarm. It has no time
    /// limit as a whole, and changes nothing.
    pub async fn verify(&self) -> Result<Verified> {
        self.verify_with_progress(drop).await
    }

    /// As [`Client::verify`]. As it goes, it reports how many sets the nodes have been through.
    pub async fn verify_with_progress(&self, progress: impl FnMut(u64)) -> Result<Verified> {
        let (cluster, so_far) = (self.cluster(), &parking_lot::Mutex::new((0, progress)));
        cluster.route(0, 0)?;
        let of_node = |mut node: pb::cache_client::CacheClient<_>| async move {
            let (request, mut own) =
                (cluster.options.dialer.request(pb::VerifyRequest {}), Verified::default());
            let mut batches = node.verify(request).await?.into_inner();
            let late = |_| error!(Unavailable, "a node has stopped reporting; see rowhouse status");
            while let Some(batch) =
                timeout(limits::TIMEOUT_MAX, batches.message()).await.map_err(late)??
            {
                (own.sets, own.skipped) = (own.sets + batch.sets, own.skipped + batch.skipped);
                own.different += batch.differences.len() as u64;
                own.differences
                    .extend(batch.differences.into_iter().take(LISTED_MAX - own.differences.len()));
                let (sets, progress) = &mut *so_far.lock();
                *sets += batch.sets + batch.skipped;
                progress(*sets);
            }
            Ok::<_, rowhouse_types::Error>(own)
        };
        let nodes: Vec<_> =
            cluster.routes.load().iter().map(|(_, link)| of_node(link.grpc.clone())).collect();
        Ok(try_join_all(nodes).await?.into_iter().fold(Verified::default(), |all, own| Verified {
            nodes: all.nodes + 1,
            sets: all.sets + own.sets,
            skipped: all.skipped + own.skipped,
            different: all.different + own.different,
            differences: [all.differences, own.differences].concat(),
        }))
    }
}

impl Finding {
    /// This is not part of the stable interface.
    #[doc(hidden)]
    pub fn from_report(finding: pb::Finding) -> Self {
        let pb::Finding { is_fault, is_note, problem, remedy, saves_micros } = finding;
        Self { is_fault, is_note, problem, remedy, saves_micros }
    }
}
