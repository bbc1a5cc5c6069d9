//! `rowhouse verify`: loads all that the node holds again, and compares.
//!
//! Each load is brought up to a mark as if it were to be kept, and is compared with what is held at
//! that same mark. So a write in between is no difference.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use rowhouse_origin::Lookup;
use rowhouse_proto::{ErrorKind, Loading, Result, error, pb};
use tokio::sync::oneshot;

use crate::context::Context;
use crate::holder::{Purpose, Walk};
use crate::loaders;

/// It goes only as fast as its caller reads, and stops when that does.
pub(crate) fn start(context: Arc<Context>) -> BoxStream<'static, Result<pb::VerifyReply>> {
    let walk = context.holder.walk();
    let step = async |(context, mut walk, mut waiting): (Arc<Context>, Walk, Vec<Lookup>)| {
        if waiting.is_empty() {
            waiting = context.holder.next_lookups(&mut walk);
        }
        loop {
            let Some(mut lookup) = waiting.pop() else { return Ok(None) };
            match compare(&context, Arc::new(lookup.clone())).await {
                Err(error) if error.kind() == ErrorKind::TooLarge && lookup.keys.len() > 1 => {
                    let keys = lookup.keys.split_off(lookup.keys.len() / 2);
                    waiting.extend([Lookup { keys, ..lookup.clone() }, lookup]);
                }
                compared => return Ok(Some((compared?, (context, walk, waiting)))),
            }
        }
    };
    stream::try_unfold((context, walk, Vec::new()), step).boxed()
}

async fn compare(context: &Context, lookup: Arc<Lookup>) -> Result<pb::VerifyReply> {
    let Lookup { schema, columns, keys } = &*lookup;
    let mut reply = pb::VerifyReply { skipped: keys.len() as u64, ..Default::default() };
    if schema.loading != Loading::Stored {
        return Ok(reply);
    }
    let (verdicts, mut compared) = oneshot::channel();
    let ticket = context.holder.begin_load(&lookup, Purpose::Check(verdicts));
    let sets = match context.loads.in_turn(loaders::load(context, &lookup)).await {
        Err(error)
            if error.kind() == ErrorKind::TooLarge && keys.len() == 1
                || crate::schemas::may_be_outdated(error.kind()) =>
        {
            return Ok(reply);
        }
        loaded => loaded?,
    };
    ticket.finish(sets.into_iter().map(Some).collect(), Vec::new(), || context.asks.soon());
    if !context.asks.fresh_mark(2 * context.max_staleness()).await {
        return Err(error!(Unavailable, "{} gets no marks; run rowhouse doctor", context.address));
    }
    for (key, is_same) in compared.try_recv().unwrap_or_default() {
        (reply.sets, reply.skipped) = (reply.sets + 1, reply.skipped - 1);
        let difference = || {
            format!(
                "{}: {} where ({}) = ({key})",
                context.address,
                schema.name,
                schema.list(columns)
            )
        };
        reply.differences.extend((!is_same).then(difference));
    }
    Ok(reply)
}
