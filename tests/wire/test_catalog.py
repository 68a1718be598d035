"""A catalog picks the backend that its terminator would."""

import itertools

import pytest

from tunnelplane.backends.choice import Choice, choose_backend
from tunnelplane.config.backend import Backend
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Wanted, accept_catalog, why_too_large

BACKENDS = [
    Backend(name="a", kind="tcp", url="127.0.0.1:1", allow_remote_hints=("db-primary", "x?")),
    Backend(name="b", kind="tcp", url="127.0.0.1:2", allow_remote_hints=("db-*",)),
    Backend(name="c", kind="tcp", url="127.0.0.1:3"),
    Backend(name="d", kind="udp", url="127.0.0.1:4", allow_remote_hints=("db-primary",)),
    Backend(name="e", kind="tcp", url="127.0.0.1:5", allow_remote_hints=("*.lan.test:*",)),
]
HINTS = ["", "db-primary", "db-x", "db-x/y", "x1", "h.lan.test:9", "h.lan.test", "a.b.lan.test:9"]


def test_it_agrees_with_the_terminator_and_an_address_has_no_health():
    for size in range(4):
        for backends in itertools.permutations(BACKENDS, size):
            entries = [
                {"name": each.name, "kind": each.kind, "hints": each.allow_remote_hints}
                for each in backends
            ]
            catalog = accept_catalog(pb.Catalog(complete=True, backends=entries))
            for wanted in itertools.product(("tcp", "udp"), HINTS, ("", "b")):
                choice, offer = choose_backend(backends, *wanted), catalog.offer(Wanted(*wanted))
                if not isinstance(choice, Choice):
                    assert offer is None
                elif choice.backend.name == "e" and choice.hint:
                    assert (offer.backend, offer.healthy) == (wanted, True)
                else:
                    assert (offer.backend.backend, offer.healthy) == (choice.backend.name, False)


@pytest.mark.parametrize(
    ("backends", "limit"),
    [
        ([{"name": "n" * 500}] * 70, "32768 bytes"),
        ([{}] * 257, "256 backends"),
        ([{"hints": ["h"] * 1025}], "1024 hints"),
        ([{"hints": ["h" * 513]}], "512 bytes"),
    ],
)
def test_one_past_a_limit_counts_as_none(backends, limit):
    message = pb.Catalog(complete=True, backends=backends)
    assert limit in why_too_large(message)
    assert accept_catalog(message) is None
