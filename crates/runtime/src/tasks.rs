//! Background tasks that all end together.

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The tasks of one node or client. Clones share them.
#[derive(Debug, Clone, Default)]
pub struct Tasks {
    stop: CancellationToken,
    tracker: TaskTracker,
}

impl Tasks {
    /// Runs `task` until it ends or [`Tasks::stop`] is called.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task));
    }

    /// Not generic, so that Tokio's machinery is compiled once and not for each task.
    #[inline(never)]
    fn spawn_boxed(&self, task: BoxFuture<'static, ()>) {
        let stopping = self.stopping();
        self.tracker.spawn(async {
            tokio::select! {
                biased;
                () = stopping => {}
                () = task => {}
            }
        });
    }

    /// Cancels every task, and any that is spawned later.
    pub fn stop(&self) {
        self.stop.cancel();
        self.tracker.close();
    }

    /// Waits until [`Tasks::stop`] has been called.
    pub fn stopping(&self) -> impl Future<Output = ()> + Send + use<> {
        self.stop.clone().cancelled_owned()
    }

    /// Waits until [`Tasks::stop`] has been called and every task is gone.
    pub async fn stopped(&self) {
        self.tracker.wait().await;
    }
}
