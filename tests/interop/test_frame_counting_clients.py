"""grpc-go and @grpc/grpc-js, with the credit habits of Aether's Go and TypeScript SDKs."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

import pytest

from testbed.processes import PROXY_VARIABLES, program, run
from testbed.sockets import MIB, assert_same, noise, receive_all

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "interop"
BUILD_SECONDS = 600  # With empty caches, Go downloads and compiles all of gRPC.
BUILDING = {"timeout": BUILD_SECONDS, "env": PROXY_VARIABLES}

pytestmark = pytest.mark.timeout(BUILD_SECONDS + 60)


@pytest.fixture(scope="session")
def go_client():
    binary = BUILD / "go_client"
    go = program("go", "golang-go")
    run(go, "build", "-buildvcs=false", "-o", binary, cwd=HERE / "go_client", **BUILDING)
    return [binary]


@pytest.fixture(scope="session")
def node_client():
    folder = shutil.copytree(HERE / "node_client", BUILD / "node_client", dirs_exist_ok=True)
    options = ["--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund"]
    run(program("npm", "npm"), "ci", *options, cwd=folder, **BUILDING)
    proto = files("tunnelplane.wire") / "tunnelplane.proto"
    return [program("node", "nodejs"), folder / "client.js", proto]


@pytest.fixture(params=["go_client", "node_client"])
def call(request, shared_stack):
    """Sends a payload in writes of a given size, and returns that many bytes of the reply."""
    command = request.getfixturevalue(request.param)
    link = [shared_stack.gateway.address, shared_stack.ca, shared_stack.caller_key]

    def call(target, payload, write_size, reply_size):
        arguments = [*command, *link, target, write_size, reply_size]
        return run(*arguments, input=payload, text=False, timeout=30).stdout

    return call


def test_8_mib_move_both_ways(call, echo_service):
    assert_same(call(echo_service, noise(8 * MIB), MIB, 8 * MIB), noise(8 * MIB))


def test_small_frames_do_not_stall(call, echo_service):
    assert_same(call(echo_service, noise(5000), 10, 5000), noise(5000))


def test_an_upload_arrives_whole_when_the_client_leaves_right_after_it(call, manual_service):
    with ThreadPoolExecutor(1) as pool:
        calling = pool.submit(call, "sv::manual", noise(8 * MIB), MIB, 0)
        with manual_service.accept() as server:
            assert_same(receive_all(server), noise(8 * MIB))
        calling.result()
