//! Reads or writes many sockets in one system call, through io_uring.
//!
//! No operation waits: each does what it can at once, as it would on its own. So the kernel is done with
//! every buffer when the call returns.

use std::io;
use std::os::fd::BorrowedFd;

/// The most operations in one call.
pub(super) const OPERATIONS_MAX: usize = 64;

pub(super) enum Operation<'a> {
    Receive(BorrowedFd<'a>, &'a mut [u8]),
    Send(BorrowedFd<'a>, &'a [u8]),
}

#[cfg(target_os = "linux")]
pub(super) struct Ring(io_uring::IoUring);

#[cfg(target_os = "linux")]
impl Ring {
    /// `None` if the kernel is older than 5.7, or forbids io_uring, as it does in most containers.
    pub fn new() -> Option<Self> {
        let ring = io_uring::IoUring::new(OPERATIONS_MAX as u32).ok()?;
        ring.params().is_feature_fast_poll().then_some(Self(ring))
    }

    /// Returns how many bytes each operation has moved.
    #[allow(unsafe_code)]
    pub fn run(&mut self, operations: &mut [Operation<'_>]) -> Vec<io::Result<usize>> {
        use std::os::fd::AsRawFd;

        use io_uring::opcode::{Recv, Send};
        use io_uring::types::Fd;

        assert!(operations.len() <= OPERATIONS_MAX);
        for (number, operation) in (0..).zip(&mut *operations) {
            let entry = match operation {
                Operation::Receive(socket, into) => {
                    Recv::new(Fd(socket.as_raw_fd()), into.as_mut_ptr(), into.len() as u32)
                        .flags(libc::MSG_DONTWAIT)
                        .build()
                }
                Operation::Send(socket, bytes) => {
                    Send::new(Fd(socket.as_raw_fd()), bytes.as_ptr(), bytes.len() as u32)
                        .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
                        .build()
                }
            };
            // SAFETY: The socket and the buffer are borrowed until this function returns, which it does only
            // when every operation has completed. If that cannot be had, the process is aborted.
            unsafe { self.0.submission().push(&entry.user_data(number)) }.expect("it was empty");
        }
        while self.0.completion().len() < operations.len() {
            if let Err(cause) = self.0.submit_and_wait(operations.len())
                && !matches!(cause.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::ENOMEM))
            {
                // `eprintln!` would panic if standard error is closed, and so skip the abort.
                let line = format!(
                    "error: io_uring has failed: {cause}; set kernel.io_uring_disabled = 2\n"
                );
                drop(std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()));
                std::process::abort();
            }
        }
        let mut results = Vec::from_iter(operations.iter().map(|_| Ok(0)));
        for done in self.0.completion() {
            results[done.user_data() as usize] = usize::try_from(done.result())
                .map_err(|_| io::Error::from_raw_os_error(-done.result()));
        }
        results
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) enum Ring {}

#[cfg(not(target_os = "linux"))]
impl Ring {
    pub fn new() -> Option<Self> {
        None
    }

    pub fn run(&mut self, _: &mut [Operation<'_>]) -> Vec<io::Result<usize>> {
        match *self {}
    }
}
