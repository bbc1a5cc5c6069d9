//! The unary calls, as a client generated from the contract would make them.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use rowhouse_proto::pb;
use rowhouse_proto::pb::cache_client::CacheClient;
use rowhouse_rig::*;
use rowhouse_runtime::net::{self, Network, Tcp};
use tonic::Code;

fn ints(values: &[i64]) -> Bytes {
    let value = |&int| pb::Value { kind: Some(pb::value::Kind::Int(int)) };
    pb::Row { values: values.iter().map(value).collect() }.encode_to_vec().into()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_protobuf_client_reads_writes_and_resolves() {
    let cluster =
        Cluster::start(Database::sqlite(), 1, "create table t (id int primary key, v int)").await;
    let network: Arc<dyn Network> = Arc::new(Tcp);
    let mut client = CacheClient::new(net::connect(&network, &cluster.addresses()).await.unwrap());
    let commit = |id: u8, v| {
        let (columns, action) = (vec!["id".into(), "v".into()], pb::Action::Put.into());
        let write = pb::Write { table: "t".into(), action, columns, values: ints(&[1, v]) };
        pb::CommitRequest { id: vec![id; 16].into(), writes: vec![write], ..Default::default() }
    };
    let resolve = |id: u8| pb::ResolveRequest { id: vec![id; 16].into() };
    client.commit(commit(1, 5)).await.unwrap();
    assert!(client.resolve(resolve(1)).await.unwrap().into_inner().applied.is_some());
    assert!(client.resolve(resolve(2)).await.unwrap().into_inner().applied.is_none());
    for decided in [1, 2] {
        assert_eq!(client.commit(commit(decided, 6)).await.unwrap_err().code(), Code::Unknown);
    }

    let read = |key| pb::ReadRequest { table: "t".into(), keys: vec![key], ..Default::default() };
    for _miss_then_hit in 0..2 {
        let reply = client.read(read(ints(&[1]))).await.unwrap().into_inner();
        assert_eq!(reply.sets[0].rows, [ints(&[1, 5])]);
        assert_eq!(reply.schema.unwrap().columns[1].name, "v");
    }
    let status = client.read(read(Bytes::from_static(b"\x0a\x7f"))).await.unwrap_err();
    assert_eq!(status.code(), Code::InvalidArgument);
    assert_eq!(pb::Error::decode(status.details()).unwrap().kind(), pb::ErrorKind::Invalid);
}
