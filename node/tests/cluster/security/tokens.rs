//! A missing, wrong or too narrow token gets nothing.

use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use rowhouse_client::{Client, Config, ErrorKind, Record, Result, Source};
use rowhouse_proto::pb;
use rowhouse_rig::*;
use rowhouse_runtime::net::{self, Dialer, Network, Tcp};
use rowhouse_runtime::token::Token;
use tonic::Code;
use tonic::codegen::http::uri::PathAndQuery;

use super::{Secrets, TOKEN};

const SECRET: &str =
    "create table secret (id int primary key, v int); insert into secret values (1, 7);";
const OPERATOR_ROUTES: [(&str, &str); 2] =
    [("GET /console/config", ""), ("POST /console/config", r#"{"toml": "", "dry_run": false}"#)];
const TABLE_ROUTES: [(&str, &str); 2] = [
    ("POST /console/invalidate", r#"{"table": "secret"}"#),
    ("POST /console/warm", r#"{"table": "secret"}"#),
];

async fn start(secrets: &Secrets) -> Cluster {
    let mut cluster = Cluster::start(Database::sqlite(), 0, &format!("{ITEMS}{SECRET}")).await;
    for _ in 0..2 {
        cluster.add(&[&secrets.token()]).await;
    }
    cluster
}

async fn connect(cluster: &Cluster, token: &str) -> Result<Client> {
    Client::builder().token(token).connect(&cluster.addresses()).await
}

/// The status code of one of the console's routes.
fn console(cluster: &Cluster, token: &str, (route, body): (&str, &str)) -> String {
    let headers = format!(
        "authorization: Bearer {token}\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    cluster.nodes[0].request(&format!("{route} HTTP/1.0\r\n{headers}\r\n\r\n{body}"))[9..12]
        .to_owned()
}

/// Each method of a contract, read from its file so that none can be forgotten here.
fn methods(service: &str, contract: &str) -> Vec<String> {
    let names =
        contract.lines().filter_map(|line| line.trim().strip_prefix("rpc ")?.split('(').next());
    names.map(|name| format!("/{service}/{name}")).collect()
}

/// Calls a method with an empty message.
async fn grpc(cluster: &Cluster, token: &str, method: &str) -> Code {
    let network: Arc<dyn Network> = Arc::new(Tcp);
    let mut client =
        tonic::client::Grpc::new(net::connect(&network, &cluster.nodes[0].address).await.unwrap());
    let request = Dialer { network, token: Token::new(token).unwrap() }.request(stream::iter([()]));
    let (path, codec) =
        (PathAndQuery::try_from(method).unwrap(), tonic_prost::ProstCodec::<(), ()>::default());
    client.ready().await.unwrap();
    client.streaming(request, path, codec).await.map_or_else(|status| status.code(), |_| Code::Ok)
}

fn peer_methods() -> Vec<String> {
    methods("rowhouse.peer.Peer", include_str!("../../../../proto/schema/peer.proto"))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_or_wrong_token_gets_nothing_on_any_route() {
    let (secrets, other) = (Secrets::new(), Secrets::new());
    let cluster = start(&secrets).await;
    let mut guarded =
        methods("rowhouse.v1.Cache", include_str!("../../../../proto/schema/rowhouse.proto"));
    guarded.extend(peer_methods());
    guarded.extend(
        ["v1", "v1alpha"]
            .map(|it| format!("/grpc.reflection.{it}.ServerReflection/ServerReflectionInfo")),
    );
    assert!(guarded.len() > 20);
    for token in ["", "wrong", &TOKEN[..8], &Token::new(TOKEN).unwrap().unwrap().sha256()] {
        for method in &guarded {
            assert_eq!(grpc(&cluster, token, method).await, Code::PermissionDenied, "{method}");
        }
        for route in
            [("GET /console/state", "")].into_iter().chain(OPERATOR_ROUTES).chain(TABLE_ROUTES)
        {
            assert_eq!(console(&cluster, token, route), "401", "{route:?}");
        }
        assert_eq!(connect(&cluster, token).await.unwrap_err().kind(), ErrorKind::Denied);
    }
    for method in &guarded {
        assert!(
            ![Code::PermissionDenied, Code::Unimplemented]
                .contains(&grpc(&cluster, TOKEN, method).await),
            "{method}"
        );
    }

    let items = connect(&cluster, TOKEN).await.unwrap().table("item").unwrap();
    warm(&items, 1, Source::Near).await;
    assert_eq!(grpc(&cluster, "", "/grpc.health.v1.Health/Check").await, Code::Ok);
    for path in ["/", "/console/main.js", "/health", "/ready", "/metrics"] {
        let page = cluster.nodes[0].http(path);
        assert!(page.starts_with("HTTP/1.0 200") && !page.contains("item 1"), "{path}");
    }

    std::fs::write(other.path("token"), "another").unwrap();
    let join = format!("--join={}", cluster.nodes[0].address);
    for (flag, cause) in
        [("--log=warn", "needs a token"), (&other.token(), "does not know that token")]
    {
        let refusal = Node::new(&[&join, flag]).refusal().await;
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_narrow_token_gets_only_its_share_until_it_is_revoked() {
    let secrets = Secrets::new();
    let (cluster, mut toml) = (start(&secrets).await, String::new());
    let [reader, clerk] = [["token", "reader", "--read-only"], ["token", "clerk", "--tables=item"]]
        .map(|command| {
            let made = rowhouse(&command).output().unwrap();
            toml += &text(&made.stderr);
            text(&made.stdout).trim().to_owned()
        });
    let operator = connect(&cluster, TOKEN).await.unwrap();
    operator.apply(&Config::parse(&toml).unwrap()).await.unwrap();
    warm(&operator.table("secret").unwrap(), 1, Source::Near).await;
    let denied = |result: Result<()>| assert_eq!(result.unwrap_err().kind(), ErrorKind::Denied);

    let (reads, clerks) =
        (connect(&cluster, &reader).await.unwrap(), connect(&cluster, &clerk).await.unwrap());
    for (client, token) in [(&reads, &reader), (&clerks, &clerk)] {
        let (secret, transaction) = (client.table("secret").unwrap(), client.begin());
        denied(secret.put(item(1, 8)).await);
        denied(secret.remove_all(Record::new().set("v", 7)).await.map(drop));
        denied(secret.invalidate_all().await);
        denied(secret.warm(drop).await.map(drop));
        denied(
            async {
                transaction.table("secret")?.put(item(1, 8)).await?;
                transaction.commit().await
            }
            .await,
        );
        for method in ["Apply", "Config", "Leave", "Advise", "Doctor", "Verify"]
            .map(|it| format!("/rowhouse.v1.Cache/{it}"))
            .into_iter()
            .chain(peer_methods())
        {
            assert_eq!(grpc(&cluster, token, &method).await, Code::PermissionDenied, "{method}");
        }
        OPERATOR_ROUTES
            .into_iter()
            .chain(TABLE_ROUTES)
            .for_each(|route| assert_eq!(console(&cluster, token, route), "403"));
    }
    assert_eq!(v(&reads.table("secret").unwrap(), 1).await, Some(7));
    assert_eq!(
        [&reader, &clerk].map(|token| console(&cluster, token, ("GET /console/state", ""))),
        ["200", "403"]
    );

    let (items, secret) =
        (clerks.table("item").unwrap(), clerks.table("\"public\".secret").unwrap());
    items.update(item(1, 5)).await.unwrap();
    denied(secret.get(1).await.map(drop));
    denied(secret.watch().await.map(drop));
    denied(
        clerks
            .query("select s.v from item join secret s using (id) where id = 1", &[])
            .await
            .map(drop),
    );
    denied(clerks.queries().await.map(drop));
    denied(clerks.groups().await.map(drop));
    let network: Arc<dyn Network> = Arc::new(Tcp);
    let mut node = pb::cache_client::CacheClient::new(
        net::connect(&network, &cluster.nodes[0].address).await.unwrap(),
    );
    let dialer = |token| Dialer { network: network.clone(), token: Token::new(token).unwrap() };
    let scan = pb::ReadRequest { table: "secret".into(), ..Default::default() };
    let scanned = node.scan(dialer(&clerk).request(scan)).await;
    denied(scanned.map(drop).map_err(Into::into));
    let reserve = pb::ReserveRequest {
        id: vec![0; 16].into(),
        read: vec!["item".into()],
        ..Default::default()
    };
    let calls = vec![pb::Call { id: 1, request: Some(pb::call::Request::Reserve(reserve)) }];
    let calls = stream::iter([pb::Calls { calls }]).chain(stream::pending());
    let mut events = node.session(dialer(&reader).request(calls)).await.unwrap().into_inner();
    let reply = events.message().await.unwrap().unwrap().events.remove(0).kind;
    let Some(pb::event::Kind::Error(refusal)) = reply else { panic!("{reply:?}") };
    denied(Err(refusal.into()));
    assert_eq!(
        clerks.status().await.unwrap().tables.iter().map(|it| &*it.name).collect::<Vec<_>>(),
        ["public.item"]
    );

    warm(&items, 1, Source::Near).await;
    assert_eq!(
        operator.apply(&Config::default()).await.unwrap().changes,
        ["token clerk: revoke it", "token reader: revoke it"]
    );
    until("it is revoked", EVENTUALLY, async || {
        items.get(1).await.is_err_and(|it| it.kind() == ErrorKind::Denied)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_token_another_site_cannot_use_the_console() {
    let (secrets, cluster) = (Secrets::new(), Cluster::start(Database::sqlite(), 1, ITEMS).await);
    let status = |head: &str| {
        cluster.nodes[0]
            .request(&format!("{head}\r\ncontent-length: 16\r\n\r\n{{\"table\":\"item\"}}"))
            [9..12]
            .to_owned()
    };
    let post = "POST /console/invalidate HTTP/1.1";
    assert_eq!(
        status(&format!("{post}\r\nhost: localhost:1\r\ncontent-type: application/json")),
        "200"
    );
    assert_eq!(status(&format!("{post}\r\nhost: localhost:1\r\ncontent-type: text/plain")), "415");
    assert_eq!(
        status(&format!("{post}\r\nhost: rebound.example\r\ncontent-type: application/json")),
        "403"
    );

    let refusal =
        Node::new(&[&format!("--join={}", cluster.addresses()), &secrets.token()]).refusal().await;
    assert!(refusal.contains("has no token, but this node has"), "{refusal}");
}
