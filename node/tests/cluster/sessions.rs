//! The two ways in which a client's session travels: in plain frames, and over gRPC.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rowhouse_client::{Client, Source};
use rowhouse_rig::*;
use rowhouse_runtime::frames::GREETING;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// What a relay does with a connection that starts with the greeting of plain frames.
#[derive(Clone, Copy, PartialEq)]
enum Frames {
    Passed,
    /// The node takes them for bad HTTP/2, as an earlier release does.
    Garbled,
    /// They get no answer, as from some proxies.
    Ignored,
}

/// A relay to a node, and how many connections it has had of frames and of gRPC.
async fn relay(node: String, frames: Frames) -> (String, Arc<[AtomicUsize; 2]>) {
    let (listener, counts) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::default());
    let (address, own): (_, Arc<[AtomicUsize; 2]>) =
        (listener.local_addr().unwrap(), Arc::clone(&counts));
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let (first, mut node) =
                (client.read_u8().await.unwrap(), TcpStream::connect(&node).await.unwrap());
            let is_framed = first == GREETING[0];
            own[usize::from(!is_framed)].fetch_add(1, SeqCst);
            if is_framed && frames == Frames::Ignored {
                tokio::spawn(async move { client.read_to_end(&mut Vec::new()).await });
                continue;
            }
            node.write_u8(if is_framed && frames == Frames::Garbled { b'?' } else { first })
                .await
                .unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut node).await },
            );
        }
    });
    (address.to_string(), counts)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_uses_frames_where_it_can_and_grpc_where_it_must() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let writer = cluster.far_table("item").await;
    for (frames, value) in [(Frames::Passed, 1), (Frames::Garbled, 2), (Frames::Ignored, 3)] {
        let (address, counts) = relay(cluster.addresses(), frames).await;
        let near = Client::connect(&address).await.unwrap().table("item").unwrap();
        let far = Client::builder().near_cache_bytes(0).connect(&address).await.unwrap();
        let far = far.table("item").unwrap();
        warm(&near, 1, Source::Near).await;
        writer.update(item(1, value)).await.unwrap();
        assert_eq!(v(&near, 1).await, Some(value));
        warm(&far, 1, Source::Node).await;
        far.update(item(1, -value)).await.unwrap();
        assert_eq!([v(&near, 1).await, v(&far, 1).await], [Some(-value); 2]);
        assert_eq!(counts[1].load(SeqCst) > 0, frames != Frames::Passed);
        assert!(counts[0].load(SeqCst) >= 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_frame_or_silence_ends_only_its_own_session() {
    let cluster = Cluster::start(Database::sqlite(), 1, ITEMS).await;
    let items = cluster.table("item").await;
    let welcome = [GREETING, &[0; 4][..]].concat();
    for rest in [&b"\xff\xff\xff\xff"[..], b"\0\0\0\x02\xff\xff", b"\0\0\0\x09half", b""] {
        let mut socket = TcpStream::connect(cluster.addresses()).await.unwrap();
        socket.write_all(&[&welcome, rest].concat()).await.unwrap();
        let mut replies = Vec::new();
        tokio::time::timeout(EVENTUALLY, socket.read_to_end(&mut replies)).await.unwrap().unwrap();
        assert_eq!(replies, welcome, "{rest:?}");
        warm(&items, 1, Source::Near).await;
    }
}
