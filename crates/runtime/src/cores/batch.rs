//! Gathers the reads and writes of one thread's sockets, so that they share system calls.
//!
//! A session that wants to read or write only puts its socket on a list. The thread's *batcher* is a task that
//! runs after the sessions which were ready with it, and serves the whole list. That saves the calls, and it
//! also keeps a process that one write has woken from taking the core before the other writes are made.
//! A session that is alone would only be slowed by this, and so makes its own calls.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind::WouldBlock};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::io::{Interest, ReadBuf};
use tokio::net::TcpStream;

use super::ring::{OPERATIONS_MAX, Operation, Ring};

/// The size of a socket's buffer each way. A longer write is made at once, by its own session.
const BUFFER_BYTES: usize = 8 << 10;

/// How long bytes that a socket has had no room for are kept once its session is over.
const LINGER: Duration = Duration::from_secs(60);

/// After this many lone reads, only one in this many is put on the list, to see whether others have come.
const LONE_READS_MAX: u64 = 16;

thread_local! {
    /// `None` on a thread that has no batcher.
    static LISTS: RefCell<Option<Lists>> = const { RefCell::new(None) };
    /// How many reads in a row have been the only one of their moment.
    static LONE_READS: Cell<u64> = const { Cell::new(0) };
}

#[derive(Default)]
struct Lists {
    readers: Vec<Arc<Batched>>,
    writers: Vec<Arc<Batched>>,
    batcher: Option<Waker>,
}

/// A socket that belongs to a thread with a batcher.
pub(super) struct Batched {
    pub socket: TcpStream,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    input: Vec<u8>,
    /// The part of `input` that has been received and not read.
    unread: std::ops::Range<usize>,
    /// What came in place of more input: the end of it, or a failure.
    input_end: Option<io::Result<()>>,
    /// Set while the socket is on the list of readers.
    reader: Option<Waker>,
    /// While this is not empty, either the batcher or a task of its own is to send it.
    output: Vec<u8>,
    output_failure: Option<io::ErrorKind>,
    writer: Option<Waker>,
}

/// Starts this thread's batcher, unless io_uring cannot be used.
pub(super) fn start() {
    let Some(mut ring) = Ring::new() else { return };
    LISTS.set(Some(Lists::default()));
    let mut taken = Lists::default();
    tokio::spawn(std::future::poll_fn(move |poller| {
        taken.batcher = Some(poller.waker().clone());
        LISTS.with_borrow_mut(|lists| {
            lists.iter_mut().for_each(|it| std::mem::swap(it, &mut taken))
        });
        taken.writers.chunks(OPERATIONS_MAX).for_each(|sockets| send(&mut ring, sockets));
        taken.readers.chunks(OPERATIONS_MAX).for_each(|sockets| receive(&mut ring, sockets));
        match taken.readers.len() as u64 {
            count @ ..2 => LONE_READS.set(LONE_READS.get() + count),
            _ => LONE_READS.set(0),
        }
        taken.writers.clear();
        taken.readers.clear();
        Poll::<()>::Pending
    }));
}

pub(super) fn is_running() -> bool {
    LISTS.with_borrow(Option::is_some)
}

fn is_alone() -> bool {
    LONE_READS.get() > LONE_READS_MAX && !LONE_READS.get().is_multiple_of(LONE_READS_MAX)
}

fn lock_all(sockets: &[Arc<Batched>]) -> Vec<MutexGuard<'_, State>> {
    sockets.iter().map(|socket| socket.state.lock()).collect()
}

fn receive(ring: &mut Ring, sockets: &[Arc<Batched>]) {
    let mut states = lock_all(sockets);
    let pairs = sockets.iter().zip(&mut states);
    let operations =
        pairs.map(|(it, state)| Operation::Receive(it.socket.as_fd(), &mut state.input));
    let results = ring.run(&mut operations.collect::<Vec<_>>());
    for ((it, state), result) in sockets.iter().zip(&mut states).zip(results) {
        it.note_received(state, result);
        state.reader.take().into_iter().for_each(Waker::wake);
    }
}

fn send(ring: &mut Ring, sockets: &[Arc<Batched>]) {
    let mut states = lock_all(sockets);
    let pairs = sockets.iter().zip(&states);
    let operations = pairs.map(|(it, state)| Operation::Send(it.socket.as_fd(), &state.output));
    let results = ring.run(&mut operations.collect::<Vec<_>>());
    for ((it, state), result) in sockets.iter().zip(&mut states).zip(results) {
        if !state.note_sent(result) {
            tokio::spawn(it.clone().send_rest());
        }
    }
}

impl State {
    /// Says whether nothing is left to send.
    fn note_sent(&mut self, result: io::Result<usize>) -> bool {
        match result {
            Ok(count) => drop(self.output.drain(..count)),
            Err(cause) if cause.kind() == WouldBlock => {}
            Err(cause) => (self.output_failure, self.output) = (Some(cause.kind()), Vec::new()),
        }
        self.writer.take_if(|_| self.output.is_empty()).into_iter().for_each(Waker::wake);
        self.output.is_empty()
    }
}

impl Batched {
    pub fn new(socket: TcpStream) -> Arc<Self> {
        let state = State { input: vec![0; BUFFER_BYTES], ..State::default() };
        Arc::new(Self { socket, state: Mutex::new(state) })
    }

    pub fn poll_read(
        self: &Arc<Self>,
        poller: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.state.lock();
        while state.unread.is_empty() {
            if let Some(end) = state.input_end.take() {
                return Poll::Ready(end);
            }
            if state.reader.is_none() {
                ready!(self.socket.poll_read_ready(poller))?;
                if is_alone() {
                    LONE_READS.set(LONE_READS.get() + 1);
                    let result = self.socket.try_read(&mut state.input);
                    self.note_received(state, result);
                    continue;
                }
                self.enlist(|lists| &mut lists.readers)?;
            }
            state.reader = Some(poller.waker().clone());
            return Poll::Pending;
        }
        let count = state.unread.len().min(into.remaining());
        into.put_slice(&state.input[state.unread.start..][..count]);
        state.unread.start += count;
        Poll::Ready(Ok(()))
    }

    fn note_received(&self, state: &mut State, result: io::Result<usize>) {
        // Tokio learns of sockets only between tasks, so nothing that has come since is forgotten here.
        if result.as_ref().map_or_else(|it| it.kind() == WouldBlock, |count| *count < BUFFER_BYTES)
        {
            _ = self.socket.try_io(Interest::READABLE, || Err::<(), _>(WouldBlock.into()));
        }
        match result {
            Ok(0) => state.input_end = Some(Ok(())),
            Ok(count) => state.unread = 0..count,
            Err(cause) if cause.kind() == WouldBlock => {}
            Err(cause) => state.input_end = Some(Err(cause)),
        }
    }

    pub fn poll_write(
        self: &Arc<Self>,
        poller: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state.lock();
        let fits = state.output.len() + bytes.len() <= BUFFER_BYTES;
        if fits && state.output_failure.is_none() && !is_alone() {
            if state.output.is_empty() && !bytes.is_empty() {
                self.enlist(|lists| &mut lists.writers)?;
            }
            state.output.extend_from_slice(bytes);
            return Poll::Ready(Ok(bytes.len()));
        }
        drop(state);
        ready!(self.poll_sent(poller))?;
        loop {
            ready!(self.socket.poll_write_ready(poller))?;
            match self.socket.try_write(bytes) {
                Err(cause) if cause.kind() == WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }

    /// Ready once the kernel has all that has been written.
    pub fn poll_sent(&self, poller: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state.lock();
        if state.output.is_empty() {
            return Poll::Ready(state.output_failure.map_or(Ok(()), |kind| Err(kind.into())));
        }
        state.writer = Some(poller.waker().clone());
        Poll::Pending
    }

    fn enlist(self: &Arc<Self>, list: fn(&mut Lists) -> &mut Vec<Arc<Self>>) -> io::Result<()> {
        LISTS.with_borrow_mut(|lists| {
            let lists = lists.as_mut().ok_or(io::ErrorKind::NotConnected)?;
            list(lists).push(self.clone());
            lists.batcher.take().into_iter().for_each(Waker::wake);
            Ok(())
        })
    }

    async fn send_rest(self: Arc<Self>) {
        loop {
            let Ok(ready) = tokio::time::timeout(LINGER, self.socket.writable()).await else {
                match Arc::strong_count(&self) {
                    1 => return,
                    _ => continue,
                }
            };
            let mut state = self.state.lock();
            let sent = ready.and_then(|()| self.socket.try_write(&state.output));
            if state.note_sent(sent) {
                return;
            }
        }
    }
}
