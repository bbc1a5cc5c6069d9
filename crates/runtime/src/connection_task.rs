//! Runs the futures that make up one HTTP/2 connection as a single task.
//!
//! Tokio lets a chain of three wakes stay on its thread. As tasks of their own, a connection and
//! its request bodies would make a reply and the next call four, and waking a second thread costs
//! more than all the rest of a round trip.
//!
//! Each future is a [`Fibre`], whose waker rings a [`Bell`] of its own, so only the futures that
//! were woken are polled. While the task runs, a bell does not wake it, since that would cost a
//! trip through Tokio's scheduler. That could lose a wake:
//!
//! 1. The task polls its fibres for the last time in this run.
//! 2. Another thread rings a bell, sees that the task is running, and does not wake it.
//! 3. The task goes to sleep with the bell rung.
//!
//! So the task clears `is_running` and *then* looks at every bell, while a waker rings its bell and
//! *then* looks at `is_running`. These accesses are `SeqCst`, so at least one side sees the other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use tokio::sync::mpsc;

/// Futures that keep waking each other get this many rounds before other tasks have a turn.
const ROUNDS_MAX: usize = 4;

/// The task ends once every clone of this is gone and every future has ended.
#[derive(Clone)]
pub(crate) struct ConnectionTask(mpsc::UnboundedSender<BoxFuture<'static, ()>>);

#[derive(Default)]
struct Task {
    is_running: AtomicBool,
    waker: AtomicWaker,
}

struct Fibre {
    future: BoxFuture<'static, ()>,
    bell: Arc<Bell>,
    /// It woke itself, and so wants other tasks to run before it goes on.
    has_yielded: bool,
}

struct Bell {
    is_rung: AtomicBool,
    task: Arc<Task>,
}

impl ConnectionTask {
    #[allow(
        clippy::disallowed_methods,
        reason = "it takes a future for each call, and those have limits"
    )]
    pub fn spawn() -> Self {
        let (sender, mut arrivals) = mpsc::unbounded_channel();
        let (task, mut fibres) = (Arc::new(Task::default()), Vec::new());
        tokio::spawn(std::future::poll_fn(move |context| {
            let is_open = loop {
                match arrivals.poll_recv(context) {
                    Poll::Ready(Some(future)) => {
                        let bell = Bell { is_rung: true.into(), task: task.clone() };
                        fibres.push(Fibre { future, bell: bell.into(), has_yielded: false });
                    }
                    other => break other.is_pending(),
                }
            };
            task.run(&mut fibres, context.waker());
            if is_open || !fibres.is_empty() { Poll::Pending } else { Poll::Ready(()) }
        }));
        Self(sender)
    }
}

impl hyper::rt::Executor<BoxFuture<'static, ()>> for ConnectionTask {
    fn execute(&self, future: BoxFuture<'static, ()>) {
        drop(self.0.send(future));
    }
}

impl Task {
    fn run(&self, fibres: &mut Vec<Fibre>, waker: &Waker) {
        self.waker.register(waker);
        self.is_running.store(true, SeqCst);
        fibres.iter_mut().for_each(|fibre| fibre.has_yielded = false);
        for _ in 0..ROUNDS_MAX {
            fibres.retain_mut(|fibre| fibre.poll().is_pending());
        }
        self.is_running.store(false, SeqCst);
        if fibres.iter().any(|fibre| fibre.bell.is_rung.load(SeqCst)) {
            waker.wake_by_ref();
        }
    }
}

impl Fibre {
    fn poll(&mut self) -> Poll<()> {
        if self.has_yielded || !self.bell.is_rung.load(SeqCst) {
            return Poll::Pending;
        }
        self.bell.is_rung.store(false, SeqCst);
        let poll = self.future.as_mut().poll(&mut Context::from_waker(&self.bell.clone().into()));
        self.has_yielded = self.bell.is_rung.load(SeqCst);
        poll
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.is_rung.store(true, SeqCst);
        // A task that is running looks at every bell once it has stopped.
        if !self.task.is_running.load(SeqCst) {
            self.task.waker.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use hyper::rt::Executor;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn no_wake_is_lost_within_a_task_or_between_threads() {
        let (tasks, (first, mut last)) =
            ([ConnectionTask::spawn(), ConnectionTask::spawn()], mpsc::channel(1));
        for place in 0..20 {
            let (next, after) = mpsc::channel(1);
            let mut before = std::mem::replace(&mut last, after);
            tasks[place / 7 % 2].execute(Box::pin(async move {
                while let Some(number) = before.recv().await {
                    next.send(number + 1).await.unwrap();
                }
            }));
        }
        drop(tasks);
        tokio::spawn(async move {
            for _ in 0..5000 {
                first.send(0).await.unwrap();
            }
        });
        let mut sum = 0;
        while let Some(number) = last.recv().await {
            sum += number;
        }
        assert_eq!(sum, 20 * 5000);
    }
}
