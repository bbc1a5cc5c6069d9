//! Threads that each serve some sessions from start to end.
//!
//! A hit takes less time than it does to wake a thread. Tokio's shared scheduler wakes one whenever several
//! tasks are ready, so that it can steal some. Here each thread has a runtime of its own, which learns of all
//! its ready sockets in one system call and serves them in turn. Whatever takes longer is left to the node's
//! other [`Tasks`].

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::tasks::Tasks;

thread_local! {
    /// A number that no other thread has, or zero on a thread that is not one of these.
    static CORE: Cell<usize> = const { Cell::new(0) };
}

/// The threads end when this is dropped. With none, sessions run among the other tasks.
#[derive(Default)]
pub struct Cores(Vec<Core>);

struct Core {
    runtime: Handle,
    /// Each of its sessions has a clone.
    sessions: Arc<()>,
    _stop: oneshot::Sender<()>,
}

impl Cores {
    /// Starts a thread for each core but one, which is left for the feed, Raft and the kernel.
    pub fn start() -> io::Result<Self> {
        static LAST: AtomicUsize = AtomicUsize::new(0);
        let start = |_| {
            let (runtime, (_stop, stopped)) =
                (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
            let core = Core { runtime: runtime.handle().clone(), sessions: Arc::default(), _stop };
            std::thread::Builder::new().name("sessions".into()).spawn(move || {
                CORE.set(LAST.fetch_add(1, Relaxed) + 1);
                _ = runtime.block_on(stopped);
            })?;
            Ok(core)
        };
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        (std::env::var("XCORES").map_or(1, |it| it.parse().unwrap())..count)
            .map(start)
            .collect::<io::Result<_>>()
            .map(Self)
    }

    /// Runs a session, as one of `tasks`, on the thread that has fewest.
    pub fn spawn(&self, tasks: &Tasks, session: impl Future<Output = ()> + Send + 'static) {
        let core = self.0.iter().min_by_key(|core| Arc::strong_count(&core.sessions));
        let counted = core.map(|core| core.sessions.clone());
        tasks.spawn_on(core.map(|core| &core.runtime), Box::pin(session.map(|()| drop(counted))));
    }
}

/// A socket that moves to the runtime of the thread which uses it. It is accepted on one, and may be
/// inside TLS by the time that it is handed to another.
pub(crate) struct Roaming {
    /// `None` if it was lost in a move.
    socket: Option<TcpStream>,
    core: usize,
}

impl Roaming {
    pub fn new(socket: TcpStream) -> Self {
        Self { socket: Some(socket), core: CORE.get() }
    }

    #[inline]
    fn here(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        if std::mem::replace(&mut self.core, CORE.get()) != self.core
            && let Some(socket) = self.socket.take()
        {
            self.socket = Some(TcpStream::from_std(socket.into_std()?)?);
        }
        self.socket.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl AsyncRead for Roaming {
    fn poll_read(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.here()?.poll_read(poller, into)
    }
}

impl AsyncWrite for Roaming {
    fn poll_write(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.here()?.poll_write(poller, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        poller: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.here()?.poll_write_vectored(poller, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.here()?.poll_shutdown(poller)
    }
}
