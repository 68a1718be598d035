"""What a balancer's checks get, asked by grpcio with the standard messages."""

import grpc
import pytest
import trio
from grpclib.health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from testbed.in_process import open_plane
from testbed.parts import eventually
from testbed.processes import PATIENCE
from tunnelplane.gateway.logins import FREE_FAILURES

CHECK = "/grpc.health.v1.Health/Check"


async def call(plane, method, service=""):
    def blocking():
        with grpc.insecure_channel(str(plane.gateway.address)) as channel:
            request = HealthCheckRequest(service=service).SerializeToString()
            try:
                answer = channel.unary_unary(method)(request, timeout=PATIENCE)
            except grpc.RpcError as error:
                return error.code().name
        return HealthCheckResponse.ServingStatus.Name(HealthCheckResponse.FromString(answer).status)

    return await trio.to_thread.run_sync(blocking)


@pytest.mark.parametrize("pump", ["native", "portable"])
async def test_a_check_is_answered_from_readiness(tmp_path, pump):
    async with open_plane(tmp_path, pump, tls={"insecure": True}) as plane:
        assert await call(plane, CHECK) == "SERVING"
        assert await call(plane, CHECK, "aether.v1.AetherGateway") == "SERVING"
        assert await call(plane, CHECK, "other") == "NOT_FOUND"
        plane.gateway.set_stopped(True)
        assert await call(plane, CHECK) == "NOT_SERVING"


async def test_other_methods_leave_a_real_failure_its_audit_record(tmp_path):
    async with open_plane(tmp_path, "native", tls={"insecure": True}) as plane:
        for _ in range(FREE_FAILURES + 1):
            assert await call(plane, "/AWS.ALB/healthcheck") == "UNIMPLEMENTED"
        assert await call(plane, "/aether.v1.AetherGateway/Connect") == "INVALID_ARGUMENT"
        [record] = await eventually(plane.audit)
        assert record["metadata"]["status"] == "INVALID_ARGUMENT"
