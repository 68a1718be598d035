import pytest

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.headers import MAX_HEADER_FIELDS, write_field_list, write_field_map
from tunnelplane.wire.http.identity import backend_fields, stamp_identity
from tunnelplane.wire.topics import parse_topic

CALLER = "ag::prod::app::1"
MODES = ("strict", "passthrough", "both")
TOPICS = {"x-aether-actor-topic": CALLER, "X-Aether-Caller-Topic": CALLER}
DIRECT = TOPICS | {
    "X-Auth-Tenant-ID": "prod",
    "X-Auth-Authority-Mode": "direct",
    "X-Auth-Actor-Type": "Agent",
    "X-Auth-Actor-ID": CALLER,
    "X-Auth-Principal-Type": "Agent",
    "X-Auth-User-ID": CALLER,
    "X-Auth-Workspace-Access": "20",
}
DELEGATED = DIRECT | {
    "X-Auth-Authority-Mode": "on_behalf_of",
    "X-Auth-Principal-Type": "user",
    "X-Auth-User-ID": "u42",
    "X-Auth-Workspace-Access": "10",
    "X-Auth-Grant-ID": "g1",
    "X-Auth-Subject-Type": "user",
    "X-Auth-Subject-ID": "u42",
    "X-Auth-Audience-Type": "service",
    "X-Auth-Audience-ID": "sv::api::1",
    "X-Auth-Max-Access-Level": "10",
    "X-Auth-Root-Subject-Type": "user",
    "X-Auth-Root-Subject-ID": "u1",
    "X-Auth-Workspace-Scope": "prod,*",
    "X-Workspace-ID": "prod",
    "X-Aether-Caller-Subject": "u42",
}


def stamped(fields=(), write=write_field_list, caller=CALLER, **values):
    request = pb.ProxyHttpRequest(**values)
    write(request, [(name.encode(), value.encode()) for name, value in fields])
    stamp_identity(request, parse_topic(caller), tenant="", access_level=20)
    return request


def seen(request, mode="strict", tenant=""):
    fields = backend_fields(request, mode, tenant)
    headers = {name.decode(): value.decode() for name, value in fields}
    assert len(headers) == len(fields)
    return headers


def test_each_mode_keeps_and_mints_its_own_set():
    plain, credentials = {"Accept": "*/*"}, {"Authorization": "Bearer a", "X-Auth-Token": "b"}
    request = stamped((plain | credentials).items())
    assert seen(request, "strict") == plain | DIRECT
    assert seen(request, "passthrough") == plain | credentials | TOPICS
    assert seen(request, "both") == plain | credentials | DIRECT


@pytest.mark.parametrize("name", ["X-HTTP-Method-Override", "X-Original-URL", "x_rewrite.url"])
def test_strict_drops_what_would_replace_the_checked_method_or_path(name):
    request = stamped([(name, "/admin")])
    assert seen(request, "strict") == DIRECT
    assert name in seen(request, "both")


def test_a_grant_mints_the_full_set():
    resolved = {
        "root_subject": {"principal_type": "user", "principal_id": "u1"},
        "audience_type": "service",
        "audience_id": "sv::api::1",
        "max_access_level": 10,
        "workspace_scope": ["prod", "_subject_workspaces"],
    }
    subject = {"principal_type": "User", "principal_id": "u42"}
    authorization = {"grant_id": "g1", "subject": subject, "resolved": resolved}
    assert seen(stamped(authorization=authorization, app_workspace="prod")) == DELEGATED


def test_a_user_is_named_by_id_and_a_terminator_may_name_the_tenant():
    headers = seen(stamped(caller="us::ann::tab1"), tenant="acme")
    assert (headers["X-Auth-Actor-ID"], headers["X-Auth-Tenant-ID"]) == ("ann", "acme")


@pytest.mark.parametrize("write", [write_field_list, write_field_map])
@pytest.mark.parametrize("separator", "-_.")
@pytest.mark.parametrize("case", [str, str.lower, str.upper])
def test_no_spelling_lets_a_caller_supply_or_remove_an_identity_header(write, separator, case):
    names = [*DELEGATED, "X-Auth-Scopes", "X-Auth-API-Key-ID", "X-Aether-Anything"]
    fields = [(case(name).replace("-", separator), "forged") for name in names]
    request = stamped([*fields, ("Connection", "X-Auth-User-ID")], write)
    assert dict(request.headers) == DIRECT
    assert [seen(request, mode) for mode in MODES] == [DIRECT, TOPICS, DIRECT]


def test_behind_a_base_gateway_other_spellings_are_dropped_too():
    request = pb.ProxyHttpRequest(headers=DIRECT | {"X_Auth_User_ID": "a", "x-workspace-id": "b"})
    assert seen(request, "both") == DIRECT


def test_a_base_terminator_gets_nothing_of_the_caller_s_under_the_trusted_prefix():
    assert dict(stamped([("X-Auth-Role", "admin")]).headers) == DIRECT


def test_minted_headers_do_not_count_against_the_caller():
    request = stamped([(f"a{number}", "") for number in range(MAX_HEADER_FIELDS)])
    assert len(seen(request)) == MAX_HEADER_FIELDS + len(DIRECT)


def test_a_minted_value_cannot_start_another_header():
    with pytest.raises(ProxyError, match="malformed"):
        seen(stamped(app_workspace="prod\r\nX-Auth-User-ID: root"))
