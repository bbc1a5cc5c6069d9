//! Threads that each serve some sessions from start to end.
//!
//! A hit takes less time than it does to wake a thread. Tokio's shared scheduler wakes one whenever several
//! tasks are ready, so that it can steal some. Here each thread has a runtime of its own, which learns of all
//! its ready sockets in one system call and serves them in turn. Whatever takes longer is left to the node's
//! other [`Tasks`].

mod batch;
mod ring;
mod socket;

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

pub use self::socket::Settling;
use crate::tasks::Tasks;

thread_local!(static IS_CORE: Cell<bool> = const { Cell::new(false) });

/// The threads end when this is dropped. With none, sessions run among the other tasks.
#[derive(Default)]
pub struct Cores(Vec<Core>);

struct Core {
    runtime: Handle,
    /// Each of its sessions has a clone.
    sessions: Arc<()>,
    _stop: oneshot::Sender<()>,
}

impl Core {
    fn start(may_batch: bool) -> io::Result<Self> {
        let (runtime, (_stop, stopped)) =
            (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let core = Self { runtime: runtime.handle().clone(), sessions: Arc::default(), _stop };
        let run = async move {
            IS_CORE.set(true);
            may_batch.then(batch::start);
            _ = stopped.await;
        };
        let thread = std::thread::Builder::new().name("sessions".into());
        thread.spawn(move || runtime.block_on(run)).map(|_| core)
    }
}

impl Cores {
    /// Starts a thread for each core but one, which is left for the feed, Raft and the kernel.
    pub fn start() -> io::Result<Self> {
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        (1..count).map(|_| Core::start(true)).collect::<io::Result<_>>().map(Self)
    }

    /// Runs a session, as one of `tasks`, on the thread that has fewest.
    pub fn spawn(&self, tasks: &Tasks, session: impl Future<Output = ()> + Send + 'static) {
        let core = self.0.iter().min_by_key(|core| Arc::strong_count(&core.sessions));
        let counted = core.map(|core| core.sessions.clone());
        tasks.spawn_on(core.map(|core| &core.runtime), Box::pin(session.map(|()| drop(counted))));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;
    use futures_util::future::join_all;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    /// Each client writes all that it has before it reads, or until the sockets are full.
    #[tokio::test(flavor = "multi_thread")]
    async fn every_byte_is_echoed_in_order_whether_or_not_calls_are_batched() {
        for may_batch in [true, false] {
            let (cores, tasks) = (Cores(vec![Core::start(may_batch).unwrap()]), Tasks::default());
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            let serve = futures_util::stream::iter(0..100).for_each(async |number| {
                let mut socket = Settling::new(listener.accept().await.unwrap().0);
                cores.spawn(&tasks, async move {
                    let mut buffer = vec![0; [700, 30_000][number % 2]];
                    while let count @ 1.. = socket.read(&mut buffer).await.unwrap() {
                        socket.write_all(&buffer[..count]).await.unwrap();
                    }
                });
            });
            let call = async |number: u32| {
                let words = if number < 4 { 3_000_000 } else { number * number };
                let sent: Vec<_> = (0..words).flat_map(u32::to_le_bytes).collect();
                let (mut from, mut to) = TcpStream::connect(address).await.unwrap().into_split();
                let (mut echo, mut start) = (Vec::new(), 0);
                while let Ok(count @ 1..) = to.try_write(&sent[start..]) {
                    start += count;
                }
                let write = async { to.write_all(&sent[start..]).await.and(to.shutdown().await) };
                tokio::try_join!(write, from.read_to_end(&mut echo)).unwrap();
                assert!(echo == sent, "client {number}");
            };
            tokio::join!(serve, join_all((0..100).map(call)));
        }
    }
}
