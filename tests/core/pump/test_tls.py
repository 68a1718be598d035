"""TLS and mutual TLS, between the pumps and against the standard library."""

import gc
import ssl
from dataclasses import replace

import pytest
import trio

from testbed.certificates import make_certificate
from tests.core.pump.peer import until
from tests.core.pump.rig import Side, open_rig
from tunnelplane.core import floods
from tunnelplane.core.native import link as native_link
from tunnelplane.core.pump import LinkFault
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.net.tls import (
    TlsError,
    TlsSettings,
)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("tls")
    made = {name: make_certificate(directory, name) for name in ("ca", "other-ca")}
    names = "DNS:localhost,DNS:*.gateway.test,IP:127.0.0.1,IP:::1"
    for name, issuer in ("server", "ca"), ("client", "ca"), ("stranger", "other-ca"):
        made[name] = make_certificate(directory, name, issuer=made[issuer], names=names)
    return made


@pytest.fixture
def settings(files):
    def make(server, own=None, ca=None):
        certificate, key = (path.read_text() for path in files[own]) if own else (None, None)
        return TlsSettings(server, certificate, key, ca and files[ca][0].read_text())

    return make


@pytest.fixture
def link(mixed_rig, far_pump, settings):
    def make(*, name="localhost", trusts="ca", shows=None, demands=None):
        client, server = mixed_rig.linked(
            far_pump,
            client_tls=mixed_rig.pump.tls_context(settings(False, shows, trusts)),
            server_tls=far_pump.tls_context(settings(True, "server", demands)),
            name=name,
        )
        client.stream.send(b"secret")
        return client, server

    return make


async def assert_carries(client, server):
    assert await until(lambda: server.calls and server.handler.messages) == [b"secret"]
    server.stream.send(b"\xff" * 1_000_000)
    assert await until(lambda: client.handler.messages) == [b"\xff" * 1_000_000]
    client.link.close()
    assert await client.fault() == LinkFault.CLOSED
    assert await server.fault() in (LinkFault.CLOSED, LinkFault.NETWORK)


@pytest.mark.parametrize("name", ["localhost", "LocalHost", "a.gateway.test", "127.0.0.1", "::1"])
async def test_a_name_in_the_certificate_is_accepted(link, name):
    await assert_carries(*link(name=name))


async def test_an_ended_link_holds_no_tls_buffers(link):
    def tls_states():
        return sum(type(each) is ssl.SSLObject for each in gc.get_objects())

    before, ends = tls_states(), link()
    await assert_carries(*ends)
    assert tls_states() <= before


@pytest.mark.parametrize("name", ["elsewhere", "a.b.gateway.test", "gateway.test", "127.0.0.2"])
async def test_another_name_is_refused_before_anything_is_sent(link, name):
    client, server = link(name=name)
    assert await client.fault() == LinkFault.CERTIFICATE
    assert "mismatch" in client.end.detail.lower()
    await server.fault()
    assert (server.calls, client.handler.ends) == ([], [None])


@pytest.mark.parametrize("name", ["", ".gateway.test"])
async def test_an_empty_or_partial_name_does_not_turn_the_check_off(link, name):
    client, server = link(name=name)
    assert await client.fault() in (LinkFault.TLS, LinkFault.CERTIFICATE)
    assert server.calls == []


@pytest.mark.parametrize("trusts", ["other-ca", None])
async def test_an_unknown_authority_is_refused(link, trusts):
    client, server = link(trusts=trusts)
    assert await client.fault() == LinkFault.CERTIFICATE
    assert server.calls == []


async def test_a_client_certificate_is_accepted(link):
    await assert_carries(*link(shows="client", demands="ca"))


@pytest.mark.parametrize("shows", [None, "stranger"])
async def test_a_missing_or_foreign_client_certificate_is_refused(link, shows):
    client, server = link(shows=shows, demands="ca")
    assert await server.fault() == (LinkFault.CERTIFICATE if shows else LinkFault.TLS)
    assert await client.fault() == LinkFault.TLS
    assert server.calls == []


async def test_plaintext_is_a_tls_fault(rig, server, settings):
    context = rig.pump.tls_context(settings(server, "server", "ca"))
    side = rig.bare(server=server, tls=context)
    await side.peer.greet()
    assert await side.fault() == LinkFault.TLS


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_the_standard_library_negotiates_h2(rig, server, settings, files, version):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT if server else ssl.PROTOCOL_TLS_SERVER)
    context.load_verify_locations(files["ca"][0])
    context.load_cert_chain(*files["server"])
    context.maximum_version = version
    context.set_alpn_protocols(["http/1.1", "h2"])
    side = rig.bare(server=server, tls=rig.pump.tls_context(settings(server, "server", "ca")))
    tls = side.peer.transport = trio.SSLStream(
        side.peer.transport,
        context,
        server_side=not server,
        server_hostname="localhost" if server else None,
    )
    await side.peer.greet()
    rig.nursery.start_soon(side.peer.read)
    await side.peer.ping()
    assert tls.selected_alpn_protocol() == "h2"
    await tls.transport_stream.send_all(b"\x17\3\3\0\x20" + bytes(32))
    assert await side.fault() == LinkFault.TLS


async def test_pem_may_have_comments_windows_line_ends_and_several_authorities(rig, files):
    certificate, key = (path.read_text().replace("\n", "\r\n") for path in files["server"])
    bundle = "# Zertifikate für uns\n" + "".join(
        files[n][0].read_text() for n in ("other-ca", "ca")
    )
    client, server = await rig.joined(
        rig.pump,
        client_tls=rig.pump.tls_context(TlsSettings(False, ca=bundle)),
        server_tls=rig.pump.tls_context(TlsSettings(True, certificate, key)),
    )
    assert (client.end, server.end) == (None, None)


async def test_unusable_settings_raise_without_showing_the_key(pump, files):
    certificate, key = (path.read_text() for path in files["server"])
    for bad in (
        TlsSettings(True),
        TlsSettings(True, certificate),
        TlsSettings(True, "nonsense", key),
        TlsSettings(True, certificate, "nonsense"),
        TlsSettings(True, certificate, files["client"][1].read_text()),
        TlsSettings(False, ca="nonsense"),
        TlsSettings(False, ca=""),
    ):
        with pytest.raises(TlsError) as raised:
            pump.tls_context(bad)
        assert key.splitlines()[1] not in f"{raised.value} {bad!r}"


@pytest.mark.parametrize("shows", ["stranger", "other-ca", None])
async def test_any_client_certificate_will_do_but_none_will_not(
    mixed_rig, far_pump, settings, files, shows
):
    lenient = replace(settings(True, "server"), any_client_certificate=True)
    client, server = mixed_rig.linked(
        far_pump,
        client_tls=mixed_rig.pump.tls_context(settings(False, shows, "ca")),
        server_tls=far_pump.tls_context(lenient),
    )
    client.stream.send(b"secret")
    if shows is None:
        assert (await server.fault(), server.calls) == (LinkFault.TLS, [])
        return
    await until(lambda: server.calls)
    assert server.link.peer_certificate() == ssl.PEM_cert_to_DER_cert(files[shows][0].read_text())
    await assert_carries(client, server)


async def test_taking_any_client_certificate_makes_h2_mandatory(rig, settings, files):
    context = ssl.create_default_context(cafile=files["ca"][0])
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.load_cert_chain(*files["client"])
    lenient = replace(settings(True, "server"), any_client_certificate=True)
    side = rig.bare(tls=rig.pump.tls_context(lenient))
    side.peer.transport = trio.SSLStream(side.peer.transport, context, server_hostname="localhost")
    await side.peer.greet()
    assert await side.fault() == LinkFault.TLS
    with pytest.raises(TlsError):
        rig.pump.tls_context(replace(lenient, key=files["client"][1].read_text()))


@pytest.mark.parametrize(("records_per_key", "fault"), [(20, None), (1, LinkFault.LIMIT)])
async def test_key_updates_are_followed_until_they_are_a_flood(
    pump, settings, monkeypatch, records_per_key, fault
):
    """The client's pump is the native one, which updates its keys after that many records."""
    # The server's session tickets count at the client, which would otherwise give up first.
    monkeypatch.setattr("tunnelplane.core.portable.tls.EMPTY_RECORD_BURST", 50)
    async with open_pump("native") as native, open_rig(native) as rig:
        ours, theirs = rig.tcp_pair()
        server = Side(
            rig, pump, theirs, server=True, tls=pump.tls_context(settings(True, "server"))
        )
        monkeypatch.setattr(native_link, "RECORDS_PER_KEY", records_per_key)
        tls = native.tls_context(settings(False, None, "ca"))
        client = Side(rig, native, ours, server=False, tls=tls)
        await until(lambda: client.handler.headers)
        for _ in range(3 * floods.EMPTY_RECORD_BURST):
            client.stream.send(b"ping")
            await until(lambda: server.end or client.end or server.handler.messages)
            if server.end or client.end:
                await server.fault()
                break
            assert server.handler.messages.pop() == b"ping"
        assert (server.end and server.end.fault) == fault
