//! A bounded queue whose reader takes everything that is waiting as one batch.
//!
//! Every stream between processes sends through one. Items leave in the order in which they were
//! pushed, and a sender never waits: if the reader is too far behind, the item is refused.
//!
//! No timer holds an item back. Under load, batches grow because items gather while the last batch
//! is being written. Tokio's scheduling would defeat that:
//!
//! 1. Many tasks are ready to push. The first does so, which wakes the reader.
//! 2. Tokio runs a woken task next, so the reader sends a batch of one.
//! 3. The second task pushes, and the same happens again.
//!
//! So the reader yields once before it takes a batch. A lone sender gains nothing from that, so
//! after a run of single items the reader yields only now and then, to see whether others have
//! come.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::Stream;
use parking_lot::Mutex;

/// An outbox refuses more once this much is waiting.
pub const QUEUED_BYTES_MAX: usize = 64 << 20;

/// A batch ends with the item that takes it past this size.
const BATCH_BYTES: usize = 256 << 10;

/// After this many batches in a row with one sender each, the reader yields before only one batch
/// in this many.
const LONE_BATCHES: u64 = 16;

/// Why an item was not queued.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refused {
    /// The reader is too far behind.
    Full,
    /// Nothing more will be sent.
    Closed,
}

/// The sending end.
pub struct Outbox<T>(Arc<Mutex<Queue<T>>>);

/// The reading end. Dropping it closes the outbox.
pub struct Batches<T> {
    queue: Arc<Mutex<Queue<T>>>,
    yielded: bool,
    /// How many batches in a row have had one sender.
    lone: u64,
}

struct Queue<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    reader: Option<Waker>,
    is_shared: bool,
    closed: bool,
}

/// A new outbox and its reader.
pub fn channel<T>() -> (Outbox<T>, Batches<T>) {
    let queue =
        Queue { items: VecDeque::new(), bytes: 0, reader: None, is_shared: false, closed: false };
    let queue = Arc::new(Mutex::new(queue));
    (Outbox(queue.clone()), Batches { queue, yielded: false, lone: 0 })
}

impl<T> Queue<T> {
    fn push(&mut self, item: T, bytes: usize) -> Result<(), Refused> {
        if self.closed {
            return Err(Refused::Closed);
        }
        if self.bytes >= QUEUED_BYTES_MAX {
            return Err(Refused::Full);
        }
        let bytes = bytes + size_of::<T>();
        self.items.push_back((item, bytes));
        self.bytes += bytes;
        Ok(())
    }

    fn batch(&mut self) -> Vec<T> {
        let (mut batch, mut taken) = (Vec::with_capacity(self.items.len().min(1024)), 0);
        while taken < BATCH_BYTES
            && let Some((item, bytes)) = self.items.pop_front()
        {
            batch.push(item);
            taken += bytes;
        }
        self.bytes -= taken;
        batch
    }
}

impl<T> Outbox<T> {
    /// Queues an item that takes `bytes` on the wire.
    pub fn push(&self, item: T, bytes: usize) -> Result<(), Refused> {
        let mut queue = self.0.lock();
        queue.push(item, bytes)?;
        let reader = queue.reader.take();
        drop(queue);
        if let Some(reader) = reader {
            reader.wake();
        }
        Ok(())
    }

    /// Says that the item which is waiting stands for several senders.
    pub fn note_shared(&self) {
        self.0.lock().is_shared = true;
    }

    /// Queues an item on a stream that must have no gaps: if it does not fit, the stream ends.
    pub fn push_or_close(&self, item: T, bytes: usize) {
        if self.push(item, bytes).is_err() {
            self.close();
        }
    }

    /// As [`Outbox::push_or_close`], but leaves the reader asleep until the next push.
    pub fn push_quietly(&self, item: T, bytes: usize) {
        let pushed = self.0.lock().push(item, bytes);
        if pushed.is_err() {
            self.close();
        }
    }

    /// Ends the stream once what is queued has been read.
    pub fn close(&self) {
        let mut queue = self.0.lock();
        queue.closed = true;
        if let Some(reader) = queue.reader.take() {
            reader.wake();
        }
    }

    /// How much is waiting to be read.
    pub fn queued_bytes(&self) -> usize {
        self.0.lock().bytes
    }

    /// Whether nothing more can be queued.
    pub fn is_closed(&self) -> bool {
        self.0.lock().closed
    }
}

impl<T> Drop for Outbox<T> {
    fn drop(&mut self) {
        self.close();
    }
}

impl<T> Stream for Batches<T> {
    type Item = Vec<T>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Vec<T>>> {
        let this = self.get_mut();
        let mut queue = this.queue.lock();
        if queue.items.is_empty() {
            if queue.closed {
                return Poll::Ready(None);
            }
            queue.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        // Yielding lets the tasks that are about to push into this batch. It also wakes another
        // thread, which a lone sender should not pay for.
        let may_gain = this.lone < LONE_BATCHES || this.lone.is_multiple_of(LONE_BATCHES);
        if may_gain && !std::mem::replace(&mut this.yielded, true) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        this.yielded = false;
        let is_shared = std::mem::take(&mut queue.is_shared) || queue.items.len() > 1;
        this.lone = if is_shared { 0 } else { this.lone + 1 };
        Poll::Ready(Some(queue.batch()))
    }
}

/// For a reader that does most of the pushing itself, and so gains nothing by yielding.
impl<T> Batches<T> {
    /// The next batch, if any item is waiting.
    pub fn take(&mut self) -> Option<Vec<T>> {
        let mut queue = self.queue.lock();
        (!queue.items.is_empty()).then(|| queue.batch())
    }

    /// Has the next push wake the reader. Says whether any item is waiting, or `None` if the outbox
    /// is closed.
    pub fn watch(&mut self, reader: &Waker) -> Option<bool> {
        let mut queue = self.queue.lock();
        queue.reader = Some(reader.clone());
        (!queue.closed).then(|| !queue.items.is_empty())
    }

    /// Spares the reader from being woken by its own pushes.
    pub fn stop_watching(&mut self) {
        self.queue.lock().reader = None;
    }
}

impl<T> Drop for Batches<T> {
    fn drop(&mut self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        queue.items = VecDeque::new();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt};

    use super::*;

    #[tokio::test]
    async fn waiting_items_travel_together_and_outlive_the_sender() {
        let (outbox, batches) = channel();
        for (item, bytes) in [(1, 1), (2, BATCH_BYTES), (3, 1)] {
            outbox.push(item, bytes).unwrap();
        }
        drop(outbox);
        assert_eq!(batches.collect::<Vec<_>>().await, [vec![1, 2], vec![3]]);
    }

    #[test]
    fn a_lone_sender_seldom_waits_for_others_until_one_comes() {
        let (outbox, mut batches) = channel();
        let mut waits = |items| {
            (0..items).for_each(|item| outbox.push(item, 1).unwrap());
            let has_waited = batches.next().now_or_never().is_none();
            assert!(!has_waited || batches.next().now_or_never().is_some());
            has_waited
        };
        assert_eq!((0..10 * LONE_BATCHES).filter(|_| waits(1)).count() as u64, LONE_BATCHES + 9);
        waits(2);
        assert!(waits(1));
    }

    #[tokio::test]
    async fn a_stream_ends_rather_than_skip_an_item() {
        let (outbox, mut batches) = channel();
        outbox.push(1, QUEUED_BYTES_MAX).unwrap();
        assert_eq!(outbox.push(2, 1), Err(Refused::Full));
        outbox.push_or_close(2, 1);
        assert_eq!(batches.next().await, Some(vec![1]));
        assert_eq!(outbox.push(3, 1), Err(Refused::Closed));
        assert_eq!(batches.next().await, None);
    }
}
