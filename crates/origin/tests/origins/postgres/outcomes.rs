//! What an error in answer to `COMMIT` says about the commit.

use rowhouse_origin::Address;
use rowhouse_origin::conformance::Subject;
use rowhouse_types::{CommitId, ErrorKind};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{PAIR, RECEIPT, server_with};
use crate::Follower;

/// Relays one connection to a server, and ends it with a fatal error in place of `COMMIT`'s reply.
async fn fail_after_commit(client: TcpStream, port: u16) {
    let (mut from_client, mut to_client) = client.into_split();
    let (mut from_server, mut to_server) =
        TcpStream::connect(("127.0.0.1", port)).await.unwrap().into_split();
    tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
    loop {
        let (mut tag, length) =
            (from_server.read_u8().await.unwrap(), from_server.read_u32().await.unwrap());
        let mut body = vec![0; length as usize - 4];
        from_server.read_exact(&mut body).await.unwrap();
        if body == b"COMMIT\0" {
            (tag, body) = (b'E', b"SFATAL\0VFATAL\0CXX000\0Mfailed after the commit\0\0".to_vec());
        }
        let length = (body.len() as u32 + 4).to_be_bytes();
        to_client.write_all(&[&[tag], &length[..], &body].concat()).await.unwrap();
        if tag == b'E' {
            return;
        }
    }
}

#[tokio::test]
async fn a_fatal_error_leaves_the_outcome_unknown() {
    let server = server_with("", PAIR).await;
    let mut follower = Follower::new(server.origin(), "t").await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url =
        format!("postgres://postgres@{}/postgres?sslmode=disable", listener.local_addr().unwrap());
    let port = server.postgres.port();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(fail_after_commit(client, port));
        }
    });
    follower.origin = Address::parse(&url).unwrap().open(false).unwrap();

    let failure = follower.inserting(1).await.commit(&[RECEIPT]).await.unwrap_err();
    assert_eq!(failure.kind(), ErrorKind::OutcomeUnknown, "{failure}");
    assert_eq!(server.origin().resolve(RECEIPT.commit).await, Ok(Some(0)));
}

#[tokio::test]
async fn a_deferred_constraint_refuses_the_commit_for_certain() {
    let sql = "create table t (id int primary key, v int default 1 unique initially deferred);
               insert into t values (2)";
    let server = server_with("", sql).await;
    let follower = Follower::new(server.origin(), "t").await;
    let failure = follower.inserting(1).await.commit(&[RECEIPT]).await.unwrap_err();
    assert_eq!(failure.kind(), ErrorKind::Rejected, "{failure}");
}

#[tokio::test]
async fn a_crash_leaves_a_commit_in_doubt_only_if_the_receipts_could_not_be_logged() {
    for (publication, applied, missing) in [
        ("", Ok(Some(0)), Ok(None)),
        (
            "create publication p for all tables",
            Err(ErrorKind::OutcomeUnknown),
            Err(ErrorKind::OutcomeUnknown),
        ),
    ] {
        let server = server_with("", &format!("{PAIR} {publication}")).await;
        let follower = Follower::new(server.origin(), "t").await;
        follower.inserting(1).await.commit(&[RECEIPT]).await.unwrap();
        let resolve =
            async |id| server.origin().resolve(CommitId(id)).await.map_err(|error| error.kind());
        assert_eq!((resolve(1).await, resolve(2).await), (Ok(Some(0)), Ok(None)));
        server.postgres.crash();
        server.postgres.resume();
        assert_eq!((resolve(1).await, resolve(3).await), (applied, missing), "{publication}");
    }
}
