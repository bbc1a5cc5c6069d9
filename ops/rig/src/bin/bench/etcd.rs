//! The two calls of etcd's gRPC API that the benchmark needs.

use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};
use tonic_prost::ProstCodec;

#[derive(Clone)]
pub struct Etcd(Grpc<Channel>);

#[derive(prost::Message)]
struct Put {
    #[prost(bytes, tag = 1)]
    key: Vec<u8>,
    #[prost(bytes, tag = 2)]
    value: Vec<u8>,
}

#[derive(prost::Message)]
struct MemberStatus {
    #[prost(message, tag = 1)]
    header: Option<Header>,
    #[prost(uint64, tag = 4)]
    leader: u64,
}

#[derive(prost::Message)]
struct Header {
    #[prost(uint64, tag = 2)]
    member: u64,
}

impl Etcd {
    pub fn at(url: String) -> Self {
        Self(Grpc::new(Endpoint::from_shared(url).unwrap().connect_lazy()))
    }

    pub async fn put(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<(), Status> {
        self.call("/etcdserverpb.KV/Put", Put { key, value }).await
    }

    pub async fn leads(&mut self) -> bool {
        let status = self.call::<MemberStatus>("/etcdserverpb.Maintenance/Status", ()).await;
        status.is_ok_and(|it| it.header.is_some_and(|header| header.member == it.leader))
    }

    async fn call<R: prost::Message + Default + 'static>(
        &mut self,
        path: &'static str,
        message: impl prost::Message + 'static,
    ) -> Result<R, Status> {
        self.0.ready().await.map_err(|cause| Status::from_error(cause.into()))?;
        let path = path.parse().unwrap();
        Ok(self.0.unary(Request::new(message), path, ProstCodec::default()).await?.into_inner())
    }
}
