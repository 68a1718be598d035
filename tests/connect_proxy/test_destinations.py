import random

import pytest

from tunnelplane.connect_proxy.destinations import parse_destination


@pytest.mark.parametrize(
    ("text", "normal"),
    [
        (" API.Example.com ", "api.example.com:443"),
        ("host:0080", "host:80"),
        ("host.", "host.:443"),
        ("[::1]", "[::1]:443"),
        ("::1", "[::1]:443"),
        ("[2001:DB8:0::1]:8443", "[2001:db8:0::1]:8443"),
        ("::1:8443", "[::1:8443]:443"),
        ("Bücher.example", "bücher.example:443"),
    ],
)
def test_a_destination_has_one_spelling(text, normal):
    assert str(parse_destination(text)) == normal


@pytest.mark.parametrize(
    "text",
    [
        *("", ":443", "host:", "host:0", "host:65536", "host:x", "host:+1", "host:٨٠", "a:b:c"),
        *("[]", "[::1", "[::1]x", "[name]", "[fe80::1%eth0]", "fe80::1%eth0", "[127.0.0.1]"),
        *("user@host:443", "host/path", "two words", "line\nend", "a" * 300),
    ],
)
def test_what_is_no_destination_is_refused(text):
    with pytest.raises(ValueError, match="not a destination"):
        parse_destination(text)


def test_a_normal_form_is_its_own_normal_form():
    generator, accepted = random.Random(1), 0
    for _ in range(5000):
        text = "".join(generator.choices("aF01:::[].%@ ", k=generator.randrange(10)))
        try:
            normal = str(parse_destination(text))
        except ValueError:
            continue
        accepted += 1
        assert str(parse_destination(normal)) == normal
    assert accepted > 100
