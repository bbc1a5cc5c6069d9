//! Background tasks that all end together.

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The tasks of one node or client. Clones share them.
#[derive(Debug, Clone)]
pub struct Tasks {
    stop: CancellationToken,
    tracker: TaskTracker,
    /// The runtime on which they were made, and on which they run whoever spawns them.
    home: Option<Handle>,
}

impl Default for Tasks {
    fn default() -> Self {
        let (stop, tracker) = Default::default();
        Self { stop, tracker, home: Handle::try_current().ok() }
    }
}

impl Tasks {
    /// Runs `task` until it ends or [`Tasks::stop`] is called.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_on(None, Box::pin(task));
    }

    /// Not generic, so that Tokio's machinery is compiled once and not for each task.
    #[inline(never)]
    pub(crate) fn spawn_on(&self, runtime: Option<&Handle>, task: BoxFuture<'static, ()>) {
        let stopping = self.stopping();
        let run = async {
            tokio::select! {
                biased;
                () = stopping => {}
                () = task => {}
            }
        };
        let runtime = runtime.or(self.home.as_ref()).cloned().unwrap_or_else(Handle::current);
        self.tracker.spawn_on(run, &runtime);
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
