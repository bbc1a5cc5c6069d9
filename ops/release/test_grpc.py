"""A client generated from rowhouse.proto. ops/release/check runs this against a cluster."""

import os

import grpc
import pytest
import rowhouse_pb2 as pb
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from rowhouse_pb2_grpc import CacheStub

CHANNEL = grpc.insecure_channel(os.environ["ROWHOUSE_NODE"], [("grpc.enable_http_proxy", 0)])
TOKEN = [("authorization", f"Bearer {os.environ['ROWHOUSE_TOKEN']}")]


def test_it_writes_a_row_and_reads_it():
    cache = CacheStub(CHANNEL)
    row = pb.Row(values=[pb.Value(int=2), pb.Value(text="Für Elise")])
    write = pb.Write(table="track", action=pb.ACTION_PUT, columns=["track_id", "name"], values=row)
    cache.Commit(pb.CommitRequest(id=os.urandom(16), writes=[write]), metadata=TOKEN)

    read = pb.ReadRequest(table="track", keys=[pb.Row(values=[pb.Value(int=2)])])
    assert list(cache.Read(read, metadata=TOKEN).sets[0].rows[0].values) == [*row.values, pb.Value()]
    with pytest.raises(grpc.RpcError, match="needs a token"):
        cache.Read(read)


def test_it_finds_the_service_healthy_and_described():
    health = health_pb2_grpc.HealthStub(CHANNEL).Check(health_pb2.HealthCheckRequest())
    assert health.status == health_pb2.HealthCheckResponse.SERVING

    question = reflection_pb2.ServerReflectionRequest(file_containing_symbol="rowhouse.v1.Cache")
    reflection = reflection_pb2_grpc.ServerReflectionStub(CHANNEL)
    answer = next(reflection.ServerReflectionInfo(iter([question]), metadata=TOKEN))
    assert b".rowhouse.v1.Row" in answer.file_descriptor_response.file_descriptor_proto[0]
