//! Carries calls to the simulated origin, and its answers back.
//!
//! A call that has been sent is served whatever becomes of its caller. So a commit can land after
//! its node has frozen or died, as it can in life.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use rand::{random_range, random_ratio};
use rowhouse_types::{Result, error};
use tokio::sync::oneshot;

use super::database::Database;
use crate::clock;

/// As for PostgreSQL.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);

/// The origin. Clones share it.
#[derive(Clone, Default)]
pub struct Server(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    database: Database,
    calls: Vec<Call>,
}

/// The way to the origin from one node, or with `None` from outside the cluster.
#[derive(Clone)]
pub struct Line {
    pub server: Server,
    pub node: Option<usize>,
    /// The calls of one connection are served in order.
    pub connection: Option<u64>,
    /// The writers' connections that are idle.
    pub pool: Arc<Mutex<Vec<u64>>>,
}

struct Call {
    node: Option<usize>,
    connection: Option<u64>,
    due: Duration,
    advance: Box<dyn FnMut(&mut Database) -> Progress + Send>,
}

enum Progress {
    Waiting,
    Served,
    Answered,
}

impl Server {
    pub fn database(&self) -> MappedMutexGuard<'_, Database> {
        MutexGuard::map(self.0.lock(), |state| &mut state.database)
    }

    pub fn line(&self, node: Option<usize>) -> Line {
        Line { server: self.clone(), node, connection: None, pool: Arc::default() }
    }

    /// Moves on every call that can.
    pub fn step(&self) {
        let State { database, calls } = &mut *self.0.lock();
        if database.trouble.is_stalled {
            return;
        }
        let (now, mut busy) = (clock::elapsed(), BTreeSet::new());
        database.see_until(now);
        calls.retain_mut(|call| {
            let is_first = call.connection.is_none_or(|connection| busy.insert(connection));
            let is_cut_off = call.node.is_some_and(|node| database.trouble.cut_off.contains(&node));
            while is_first && !is_cut_off && call.due <= now {
                match (call.advance)(database) {
                    Progress::Waiting => break,
                    Progress::Served => call.due = now + travel(),
                    Progress::Answered => return false,
                }
            }
            true
        });
    }
}

impl Line {
    /// Sends a call. `work` is tried again for as long as it is pending.
    pub fn send<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&mut Database) -> Poll<Result<T>> + Send + 'static,
    ) -> oneshot::Receiver<Result<T>> {
        let (reply, replied) = oneshot::channel();
        let (mut reply, mut answer, is_outside) = (Some(reply), None, self.node.is_none());
        let advance = move |database: &mut Database| {
            if let Some((answer, reply)) = answer.take().and_then(|it| Some((it, reply.take()?))) {
                drop(reply.send(answer));
                return Progress::Answered;
            }
            answer = Some(match database.trouble.is_down {
                true if is_outside => return Progress::Waiting,
                true => Err(error!(Unavailable, "the origin is down")),
                false => match work(database) {
                    Poll::Ready(result) => result,
                    Poll::Pending => return Progress::Waiting,
                },
            });
            Progress::Served
        };
        let Self { node, connection, .. } = *self;
        let call =
            Call { node, connection, due: clock::elapsed() + travel(), advance: Box::new(advance) };
        self.server.0.lock().calls.push(call);
        replied
    }

    /// Sends a call that may have to wait, and returns its answer.
    pub async fn wait<T: Send + 'static>(
        &self,
        work: impl FnMut(&mut Database) -> Poll<Result<T>> + Send + 'static,
    ) -> Result<T> {
        let answer = tokio::time::timeout(CALL_TIMEOUT, self.send(work)).await;
        answer
            .ok()
            .and_then(Result::ok)
            .unwrap_or_else(|| Err(error!(Unavailable, "the origin did not answer")))
    }

    /// Holds back what the change stream has sent, for as long as that lags.
    pub async fn lagging<T>(&self, sent: impl Future<Output = T>) -> T {
        let sent = sent.await;
        let lag = self.server.database().trouble.stream_lag;
        if !lag.is_zero() {
            tokio::time::sleep(lag.mul_f64(rand::random())).await;
        }
        sent
    }

    /// Sends a call that never has to wait, and returns its answer.
    pub async fn ask<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&mut Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.wait(move |database| Poll::Ready(work(database))).await
    }
}

/// Most trips are quick, and a few are slow enough for several marks to pass.
fn travel() -> Duration {
    Duration::from_millis(if random_ratio(1, 30) { random_range(5..40) } else { 0 })
}
