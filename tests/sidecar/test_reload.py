import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.sidecars import Sandbox, Web, get, relay, relay_address, start_sidecar, terminator
from testbed.sockets import assert_carries
from tunnelplane.config.keys import hash_key, new_key


def initiator(topic):
    return {"enabled": True, "listen": {"bind": "0"}, "target": {"topic": topic}}


@pytest.fixture(scope="module")
def gateway_stack(shared_stack):
    shared_stack.gateway.reload(lambda file: file["acl"].append({"from": "sv::*", "to": "sv::*"}))
    shared_stack.gateway.wait_for_log("reloaded")
    return shared_stack


def test_a_request_in_flight_finishes_on_the_old_backend(gateway_stack):
    with Web("old") as old, Web("new") as new, ThreadPoolExecutor(1) as pool:
        surfaces = {"terminator": terminator({"url": old.url}), "initiator": initiator("sv::swap")}
        node = start_sidecar(gateway_stack, "swap", **surfaces)
        slow = pool.submit(get, node.port, "/slow")
        node.wait_for(old.waiting.is_set, "request")
        node.reload(lambda file: file.update(terminator=terminator(*[{"url": new.url}] * 2)))
        record = node.wait_for_log("reloaded")
        assert (record["old_backends"], record["new_backends"]) == (1, 2)
        assert get(node.port)[1]["server"] == "new"
        old.release.set()
        assert slow.result()[1]["server"] == "old"


def test_a_bad_reload_changes_nothing_and_says_why(gateway_stack):
    with Web("old") as old:
        surfaces = {"terminator": terminator({"url": old.url}), "initiator": initiator("sv::keep")}
        node = start_sidecar(gateway_stack, "keep", **surfaces)
        good = node.config.read_text().replace(old.url, "http://127.0.0.1:1")
        (gateway_stack.directory / "junk.pem").write_text("junk")
        mistakes = {
            "keep.yaml: cannot be read": None,
            "not valid YAML": good + "\n[",
            "terminator.backends[0].url": good.replace("http://", "ftp://"),
            "relay.enabled: has changed": good + "relay: {enabled: true, listen: 0}\n",
            "initiator.enabled: has changed": good.replace("true", "false", 1),
            "initiator.target.topic: has changed": good.replace("sv::keep", "sv::other"),
            "service: has changed": good.replace("implementation: keep", "implementation: x"),
            "absent.key: cannot be read": good.replace("service.key", "absent.key"),
            "gateway.tls": good.replace("ca.pem", "junk.pem"),
        }
        for count, (words, text) in enumerate(mistakes.items(), 1):
            node.config.write_text(text) if text else node.config.unlink()
            node.popen.send_signal(signal.SIGHUP)
            assert words in node.wait_for_log("reload refused", count)["cause"]
            assert get(node.port)[1]["server"] == "old"


def test_a_signal_during_a_reload_leads_to_one_more_afterwards(gateway_stack, listener):
    backends = terminator({"kind": "tcp", "url": listener.url})
    node = start_sidecar(gateway_stack, "busy", terminator=backends, admin={"listen": "0"})
    text = node.config.read_text()
    node.config.unlink()
    os.mkfifo(node.config)  # the reload lasts until the test has written the file
    node.popen.send_signal(signal.SIGHUP)
    with node.config.open("w") as pipe:
        node.popen.send_signal(signal.SIGHUP)
        node.metrics()  # the sidecar runs on, and has seen the signal by its answer
        node.config.unlink()
        node.config.write_text(text)
        pipe.write(text)
    node.wait_for_log("reloaded", 2)
    node.stop()
    assert len(node.records(event="reloaded") + node.records(event="reload refused")) == 2


def test_a_relay_takes_new_rules_without_dropping_its_sandboxes(gateway_stack):
    node = start_sidecar(gateway_stack, "rules", relay=relay("sv::rules::1"))
    with Sandbox(relay_address(node)) as sandbox:
        sandbox.send(send={"target_topic": "sv::rules::1"})
        sandbox.receive("msg")
        node.reload(lambda file: file.update(relay=relay("sv::other::1")))
        node.wait_for_log("reloaded")
        sandbox.send(send={"target_topic": "sv::rules::1"})
        assert sandbox.receive("error").code == "RELAY_TARGET_DENIED"


def test_a_new_key_is_used_at_the_next_connect(stack, listener):
    gateway = stack.start_gateway()
    node = start_sidecar(stack, "pg", terminator=terminator({"kind": "tcp", "url": listener.url}))
    key = new_key()
    node.reload(lambda file: file["gateway"].update(api_key=key))
    node.wait_for_log("reloaded")
    assert len(node.records(event="connected")) == 1
    gateway.reload(lambda file: file["keys"][0].update(sha256=hash_key(key)))
    node.wait_for_log("connected", 2)
    with listener.pair(stack.forward("sv::pg").port) as ends:
        assert_carries(*ends)
    assert key not in node.log
