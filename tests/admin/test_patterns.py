"""Whatever the OpenAPI document allows, a file's parser takes too."""

import re
import typing

import msgspec
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tunnelplane.admin import patterns
from tunnelplane.admin.to_json import to_json_data
from tunnelplane.config.access import AclRule, Key
from tunnelplane.config.admin import Cors, Listed
from tunnelplane.config.choosing import InstancePriority, ServiceChoice
from tunnelplane.config.decode import decode_json_data, fields_of

# Each with what people write, which it must allow.
CASES = {
    "Name": (Key, "name", ["db", "Zoë's laptop", "Zoe\u0308\u2019s", "team/a"]),
    "Segment": (Key, "workspace", ["prod", "a:b", "研究"]),
    "TopicPattern": (
        AclRule,
        "from",
        ["*", "sv::*", "ag::prod::*", "sv::pg::eu-[0-9]", "us::a::1"],
    ),
    "RuleTarget": (AclRule, "to", ["sv::pg::eu-1", "capability/resolve_authority"]),
    "TunnelScope": (AclRule, "tunnel_target", ["*", "*::tcp db-*", "a::udp", "a::ws ", "a::*"]),
    "PathScope": (AclRule, "proxy_path", ["*", "api::GET /v1/*", "*::* /health", "a::GET *"]),
    "ServicePattern": (ServiceChoice, "name", ["pg", "*"]),
    "InstancePattern": (InstancePriority, "instance", ["eu-*"]),
    "Network": (Listed, "ip_pattern", ["10.0.0.5", "0.0.0.0/0", "::1", "fd00::/8", "1:2::3/128"]),
    "Origin": (Cors, "allowed_origins", ["https://a.test", "http://[::1]:3000"]),
}


@pytest.mark.parametrize("name", CASES)
def test_what_the_api_allows_is_valid_in_a_file_and_can_be_stored(name):
    section, key, usual = CASES[name]
    shape, (_, annotation) = getattr(patterns, name), fields_of(section)[key]
    pattern = re.compile(typing.get_args(shape)[1].pattern)

    @settings(
        max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )
    @given(st.from_regex(pattern, alphabet=st.characters(max_codepoint=0x17F)))
    def check(text):
        value = decode_json_data(annotation, text, key)
        assert decode_json_data(annotation, to_json_data(value), key) == value

    check()
    for text in usual:
        decode_json_data(annotation, msgspec.convert(text, shape), key)
        with pytest.raises(msgspec.ValidationError):
            msgspec.convert(f"{text}\n", shape)
