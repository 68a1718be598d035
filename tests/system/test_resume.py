"""A tunnel outlives its links and its gateway, and every byte arrives once."""

import hashlib
import random
import socket
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from testbed.processes import LOOPBACK
from testbed.servers import postgres, query
from testbed.sockets import (
    KIB,
    MIB,
    assert_carries,
    assert_same,
    fill,
    noise,
    receive_all,
    transfer,
)
from testbed.stack import on_pumps

pytestmark = on_pumps("portable", "native", "portable-gateway")


@pytest.fixture(scope="module")
def path(shared_stack, relayed_path):
    with relayed_path(shared_stack) as path:
        yield path


def send_stream(connection, size):
    """Send blocks that all differ, and a fin. Returns their checksum."""
    checksum, block = hashlib.sha256(), bytearray(noise(MIB))
    for offset in range(0, size, MIB):
        for page in range(0, MIB, 4 * KIB):
            block[page : page + 8] = (offset + page).to_bytes(8)
        piece = memoryview(block)[: size - offset]
        checksum.update(piece)
        connection.sendall(piece)
    connection.shutdown(socket.SHUT_WR)
    return checksum.digest()


def test_a_transfer_cut_at_random_points_has_the_right_checksum(path, pumps):
    size, cuts = (10**9, 100) if set(pumps) == {"native"} else (10**8, 10)
    chance = random.Random(cuts)
    points = sorted(chance.sample(range(size), cuts), reverse=True)
    checksum, received = hashlib.sha256(), 0
    with ThreadPoolExecutor(1) as pool, path.pair() as (client, server):
        sending = pool.submit(send_stream, server, size)
        while data := client.recv(MIB):
            checksum.update(data)
            received += len(data)
            while points and received > points[-1]:
                points.pop()
                link = chance.choice(path.links)
                path.forward.wait_for(link.cut, "link to cut")
        assert (received, checksum.digest()) == (size, sending.result())
        assert transfer(client, server, b"all here") == b"all here"


@pytest.mark.parametrize("which", [0, 1], ids=["caller-link", "service-link"])
def test_bytes_and_a_half_close_that_were_lost_with_the_link_arrive_once(path, which):
    link = path.links[which]
    with path.pair() as (client, server):
        assert_carries(client, server)
        link.lose()
        client.sendall(noise(20 * KIB))
        client.shutdown(socket.SHUT_WR)
        server.sendall(b"early ")
        link.cut()
        assert_same(receive_all(server), noise(20 * KIB))
        link.cut()
        assert transfer(server, client, b"answer") == b"early answer"


def test_a_stalled_tunnel_with_full_windows_survives_the_loss_of_both_links(path):
    with path.pair() as (client, server):
        sent = fill(client)
        for link in path.links:
            link.cut()
        client.shutdown(socket.SHUT_WR)
        assert_same(receive_all(server), bytes(sent))


def test_a_resume_is_audited_and_counted(shared_stack, path):
    def resumes():
        return len(shared_stack.audit(operation="tunnel_resumed"))

    def counted():
        return shared_stack.gateway.metrics().total(
            "tunnelplane_gateway_opens_total", result="resumed"
        )

    with path.pair() as ends:
        assert_carries(*ends)
        audited, before = resumes(), counted()
        path.caller_link.cut()
        assert_carries(*ends)
        shared_stack.gateway.wait_for(lambda: resumes() > audited, "audit record")
        assert counted() > before


@pytest.fixture(scope="module")
def database():
    with postgres() as server:
        query(server.port, "CREATE TABLE steps (run text, step text)")
        yield server


def test_an_open_transaction_commits_after_the_gateway_is_killed_and_drained(
    stack, database, pumps
):
    stack.start_restartable_gateway()
    stack.expose("pg", database.url)
    port, run = stack.forward("sv::pg").port, "-".join(pumps)
    steps = f"SELECT string_agg(step, ' ') FROM steps WHERE run = '{run}'"
    with (
        ThreadPoolExecutor(1) as pool,
        psycopg.connect(host=LOOPBACK, port=port, user="postgres") as connection,
    ):

        def insert(step):
            connection.execute("INSERT INTO steps VALUES (%s, %s)", (run, step))

        insert("before")
        stack.gateway.kill()
        waiting = pool.submit(insert, "killed")  # Sent while there is no gateway.
        stack.start_gateway_again()
        waiting.result()

        assert stack.gateway.stop() == 0
        stack.start_gateway_again()
        insert("drained")
        assert query(database.port, steps) == ""
        connection.commit()
    assert query(database.port, steps) == "before killed drained"
