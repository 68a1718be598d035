"""The programs in docs/library.md, against real servers. A comment after a print is its output."""

import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed import servers
from testbed.docs import example, examples
from testbed.processes import Process, run, wait_until
from testbed.sockets import datagram_socket, udp_url
from testbed.stack import PUMP_MIXES

PRINTING = [code for code in examples("library.md", "python") if "print(" in code]


@pytest.fixture(scope="module")
def pumps():
    return PUMP_MIXES["native"]


@pytest.fixture(scope="module")
def postgres():
    with servers.postgres() as server:
        yield server


@pytest.fixture(scope="module")
def services(shared_stack, postgres, redis_server, web_address):
    def echo_datagrams():
        while (packet := udp.recvfrom(100))[0]:
            udp.sendto(*packet)

    with datagram_socket() as udp, ThreadPoolExecutor(1) as pool:
        udp.settimeout(None)
        shared_stack.expose("pg", f"db-primary={postgres.url}")
        shared_stack.expose("cache", redis_server.url)
        shared_stack.expose("echo", udp_url(udp), f"ws://{web_address}")
        pool.submit(echo_datagrams)
        yield
        udp.sendto(b"", udp.getsockname())


def command(code, stack):
    return sys.executable, "-Werror", "-c", code.replace("gateway:50051", stack.gateway.address)


@pytest.mark.parametrize("code", PRINTING, ids=lambda code: re.findall(r"import (\w+)\n", code)[-2])
def test_an_example_prints_what_it_says(code, shared_stack, services):
    result = run(*command(code, shared_stack), cwd=shared_stack.directory)
    assert result.stdout.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)
    assert result.stderr == ""


def test_the_example_service_serves_until_ctrl_c(shared_stack, postgres):
    code = example("library.md", "python", "client.expose(").replace(":5432", f":{postgres.port}")
    port = shared_stack.forward("sv::reports", "--hint", "db-primary").port
    with Process(*command(code, shared_stack), cwd=shared_stack.directory) as service:
        wait_until(lambda: servers.query(port, "SELECT 1", check=False) == "1", "an answer")
        service.popen.send_signal(signal.SIGINT)
        assert service.wait() == -signal.SIGINT
