//! `rowhouse verify`: loads all that the node holds again, and compares.
//!
//! Each load is brought up to a mark as if it were to be kept, and is compared with what is held at
//! that same mark. So a write in between is no difference.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use rowhouse_origin::Lookup;
use rowhouse_proto::pb;
use rowhouse_types::{ErrorKind, Loading, Result, error};
use tokio::sync::oneshot;

use crate::cache::holder::{Purpose, Walk};
use crate::cache::{Cache, may_be_outdated};
use crate::read::Loads;
use crate::source::Source;

pub(crate) struct Verifier {
    /// This node's, for messages.
    pub address: SocketAddr,
    pub cache: Arc<Cache>,
    pub source: Arc<Source>,
    pub loads: Arc<Loads>,
}

impl Verifier {
    /// It goes only as fast as its caller reads, and stops when that does.
    pub fn start(self: Arc<Self>) -> BoxStream<'static, Result<pb::VerifyReply>> {
        let walk = self.cache.holder.walk();
        let step = async |(verifier, mut walk, mut waiting): (Arc<Self>, Walk, Vec<Lookup>)| {
            if waiting.is_empty() {
                waiting = verifier.cache.holder.next_lookups(&mut walk);
            }
            loop {
                let Some(mut lookup) = waiting.pop() else { return Ok(None) };
                match verifier.compare(Arc::new(lookup.clone())).await {
                    Err(error) if error.kind() == ErrorKind::TooLarge && lookup.keys.len() > 1 => {
                        let keys = lookup.keys.split_off(lookup.keys.len() / 2);
                        waiting.extend([Lookup { keys, ..lookup.clone() }, lookup]);
                    }
                    compared => return Ok(Some((compared?, (verifier, walk, waiting)))),
                }
            }
        };
        stream::try_unfold((self, walk, Vec::new()), step).boxed()
    }

    async fn compare(&self, lookup: Arc<Lookup>) -> Result<pb::VerifyReply> {
        let Lookup { schema, columns, keys } = &*lookup;
        let mut reply = pb::VerifyReply { skipped: keys.len() as u64, ..Default::default() };
        if schema.loading != Loading::Stored {
            return Ok(reply);
        }
        let (verdicts, mut compared) = oneshot::channel();
        let guard = self.cache.holder.begin_load(&lookup, Purpose::Check(verdicts));
        let sets = match self.loads.limited(self.source.load(&lookup)).await {
            Err(error)
                if error.kind() == ErrorKind::TooLarge && keys.len() == 1
                    || may_be_outdated(error.kind()) =>
            {
                return Ok(reply);
            }
            loaded => loaded?,
        };
        guard.finish(sets.into_iter().map(Some).collect(), Vec::new(), || {
            self.cache.marks.request_soon()
        });
        if !self.cache.marks.fresh_mark(2 * self.cache.max_staleness()).await {
            return Err(error!(Unavailable, "{} gets no marks; run rowhouse doctor", self.address));
        }
        for (key, is_same) in compared.try_recv().unwrap_or_default() {
            (reply.sets, reply.skipped) = (reply.sets + 1, reply.skipped - 1);
            let difference = || {
                format!(
                    "{}: {} where ({}) = ({key})",
                    self.address,
                    schema.name,
                    schema.list(columns)
                )
            };
            reply.differences.extend((!is_same).then(difference));
        }
        Ok(reply)
    }
}
