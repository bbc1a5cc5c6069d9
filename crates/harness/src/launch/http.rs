//! Reads a node's HTTP port: its readiness, its metrics and any other page.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use tokio::time::{Instant, sleep};

/// A node's HTTP port. Each request has a connection of its own, and blocks the thread.
#[derive(Clone, Copy)]
pub struct Http {
    /// Where the node serves HTTP.
    pub address: SocketAddr,
    /// How long the node may stay silent before a request is given up, if there is a limit.
    pub read_timeout: Option<Duration>,
}

impl Http {
    /// Sends `request` as it is, and returns as much of the response as arrives, with its headers.
    /// That is nothing if the node is not listening.
    pub fn request(&self, request: &str) -> String {
        let mut response = String::new();
        if let Ok(mut socket) = self.connect() {
            // A node may refuse a request and hang up before it has read all of it. Then either
            // call can fail, and the refusal is still worth returning.
            drop(socket.write_all(request.as_bytes()));
            drop(socket.read_to_string(&mut response));
        }
        response
    }

    /// Asks for a page, and returns what [`Self::request`] does.
    pub fn get(&self, path: &str) -> String {
        self.request(&format!("GET {path} HTTP/1.0\r\n\r\n"))
    }

    /// The value of one line of `/metrics`, whose `name` includes its labels. If there is no such
    /// value, the error is the whole response.
    pub fn metric(&self, name: &str) -> Result<f64, String> {
        let page = self.get("/metrics");
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.and_then(|value| value.parse().ok()).ok_or(page)
    }

    /// Waits for `/ready` to succeed, and says whether it did. It gives up after `limit`, or as
    /// soon as `has_exited` says that there is no node to wait for.
    pub async fn until_ready(&self, limit: Duration, mut has_exited: impl FnMut() -> bool) -> bool {
        let deadline = Instant::now() + limit;
        while self.get("/ready").split(' ').nth(1) != Some("200") {
            if has_exited() || Instant::now() >= deadline {
                return false;
            }
            sleep(Duration::from_millis(5)).await;
        }
        true
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let socket = TcpStream::connect(self.address)?;
        socket.set_read_timeout(self.read_timeout)?;
        Ok(socket)
    }
}
