"""Connecting by a profile, from the library and the commands."""

import pytest

import tunnelplane.sync
from testbed.stack import ANY_PORT, on_pumps
from tunnelplane.config.addresses import parse_gateway_addresses
from tunnelplane.config.profiles import Profile, save_profile


@on_pumps("native")
def test_a_profile_applies_unless_the_command_names_its_own_connection(stack):
    address = stack.start_gateway().address
    key, ca = stack.caller_key.read_text().strip(), stack.ca.read_text()
    save_profile("default", Profile(gateway=parse_gateway_addresses(address), api_key=key, ca=ca))
    with tunnelplane.sync.connect(profile="default") as client:
        assert client.identity.startswith("ag::default::")
    stack.start("forward", ANY_PORT, "pg", pump="native").wait_for_log("connected")
    own = stack.start(
        *("forward", ANY_PORT, "pg", "--gateway", address, "--ca", stack.ca), pump="native"
    )
    own.wait_for_refusal("no API key was sent")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "there is no profile 'work'"),
        ({"gateway": "127.0.0.1:1"}, "give it, or those"),
        ({"insecure": True}, "give it, or those"),
    ],
)
def test_the_library_refuses_a_profile_that_cannot_apply(options, message):
    with (
        pytest.raises(ValueError, match=message),
        tunnelplane.sync.connect(profile="work", **options),
    ):
        pass
