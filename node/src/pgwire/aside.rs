//! Keeps PostgreSQL from counting the time for which the node makes a client wait as idle time.
//!
//! PostgreSQL stops a session's idle timeouts when it reads any message, and starts them again only when
//! it next says that it is ready. So a `Flush`, which has no reply, stops them for as long as the wait
//! takes.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::timeout;

use super::Port;
use super::observing::Observation;
use super::pipe::Pipe;
use super::protocol::Protocol;
use super::session::Session;
use super::settings::KnownSettings;

/// A shorter wait is not worth a message.
const PAUSE_MAX: Duration = Duration::from_millis(40);

/// A session that waits for something other than its two sockets.
pub(super) struct Aside<'a> {
    protocol: &'a mut Protocol<Box<Observation>>,
    origin: &'a mut Pipe,
    settings: &'a KnownSettings,
}

impl Session {
    pub(super) fn aside(&mut self) -> (Aside<'_>, &Arc<Port>) {
        let Self { port, protocol, origin, settings, .. } = self;
        (Aside { protocol, origin, settings }, port)
    }
}

impl Aside<'_> {
    pub async fn wait<T>(self, work: impl Future<Output = T> + Send) -> T {
        let mut work = pin!(work);
        match work.as_mut().now_or_never() {
            Some(done) => done,
            None => Box::pin(self.wait_long(work)).await,
        }
    }

    async fn wait_long<T>(self, mut work: Pin<&mut (dyn Future<Output = T> + Send + '_)>) -> T {
        // A statement that has just run may have set a timeout.
        let has_no_timeout = !self.protocol.settings_may_have_changed()
            && matches!(self.settings, KnownSettings::Known(it) if it.preferences.idle_timeout.is_none());
        if !has_no_timeout {
            if let Ok(done) = timeout(PAUSE_MAX, work.as_mut()).await {
                return done;
            }
            self.protocol.stop_idle_timeouts();
            // If this cannot be sent now, the origin is not idle.
            let to_origin = &mut self.protocol.to_origin;
            _ = std::future::poll_fn(|poller| self.origin.poll_send(to_origin, poller))
                .now_or_never();
        }
        work.await
    }
}
