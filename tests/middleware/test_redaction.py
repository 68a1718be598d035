import json
import re
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.middleware.rig import entry, open_rig, send_through
from tunnelplane.middleware.body_secrets import OPTIONAL_KINDS, mask_secrets
from tunnelplane.middleware.redaction import redact

RUN = "aB3_-" * 8
KEY = "sk-" + "a" * 16
PEM = "-----BEGIN EC PRIVATE KEY-----\n" + "Ab1+" * 16 + "\nAA==\n-----END EC PRIVATE KEY-----"


def masked(text, kinds=("keyword", "openai", *OPTIONAL_KINDS)):
    return mask_secrets(text, kinds, Counter())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a -----BEGIN RSA KEY-----\nx\n-----END RSA KEY----- b", "a [REDACTED:pem] b"),
        ("a -----BEGIN KEY-----\ncut", "a [REDACTED:pem]"),
        ("eyJabcde.fghij.klmno!", "[REDACTED:jwt]!"),
        ("eyJabcde.fghij.klmn", None),
        ("xAKIA" + "A1" * 8, "x[REDACTED:aws_key]"),
        (f"Authorization: BEARER {RUN}", "Authorization: BEARER [REDACTED:bearer]"),
        (f"api-key={RUN}.x&b", "api-key=[REDACTED:bearer]&b"),
        (f"token {RUN[1:]}", None),
        ("4111 1111-1111 1111.", "[REDACTED:cc]."),
        ("4111111111111111 12/29", "[REDACTED:cc] 12/29"),
        ("4222222222222", "[REDACTED:cc]"),
        ("4111 1111 1111 1112", None),
    ],
)
def test_each_kind_of_secret_is_named(text, expected):
    assert redact(text) == (expected or text)


@given(st.lists(st.sampled_from(["eyJ", "abcde", "a", ".", " "]), max_size=25).map("".join))
@settings(derandomize=True, max_examples=300, deadline=None)
def test_tokens_are_found_as_the_plain_slow_pattern_finds_them(text):
    assert redact(text) == re.sub(r"eyJ\w{5,}\.\w{5,}\.\w{5,}", "[REDACTED:jwt]", text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"Password" : "a b,\\"c", "n": 1}', '{"Password" : "[REDACTED]", "n": 1}'),
        ("client_SECRET='a\"b'", "client_SECRET='[REDACTED]'"),
        ('access-token = "a"; apikey:"b"', 'access-token = "[REDACTED]"; apikey:"[REDACTED]"'),
        (json.dumps('{"api_key": "a\\"b"}'), json.dumps('{"api_key": "[REDACTED]"}')),
        ('{"label": "Password:", "n": "1"}', None),
        ('password=bare secret=""', None),
    ],
)
def test_quoted_values_of_secret_keys_are_masked(text, expected):
    assert masked(text) == (expected or text)


async def test_the_redactors_count_what_they_mask(clock):
    body = f'é {KEY} {KEY[:-1]} secret="{KEY}"'.encode()
    sent = await send_through(entry("openshell/regex", config={"mode": "redact"}), body=body)
    assert sent.body.decode() == f'é [REDACTED] {KEY[:-1]} secret="[REDACTED]"'
    async with open_rig(entry("openshell/secrets", config={"secrets": "redact"})) as rig:
        assert (await rig.send(body)).body == sent.body
    assert rig.counts.findings["one", "medium"] == 2


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"\xff", 403), (b"a" * 262_145, 403), (b"a" * 262_144, 200)],
    ids=["binary", "over", "at"],
)
async def test_a_redactor_takes_only_text_within_its_limit(clock, body, status):
    assert (await send_through(entry("openshell/secrets"), body=body)).status == status


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("task-management-service-config flask-sqlalchemy-migrate-tool", None),
        ("docs-sk-translation-of-the-manual sk-ecdsa-sha2-nistp256@openssh.com", None),
        ('input("Enter password: ")\nprint("done")', None),
        ("getpass('Password:'); print('done')", None),
        ('url = "?api_key=" + key + "&a"', None),
        ("""f"password='{word}'" "secret='%s'" redis://:${WORD}@host""", None),
        ('if line == "-----BEGIN PRIVATE KEY-----":\n    read()', None),
        ("token = self.configuration.authentication_provider.current", None),
        ("http://host:80/a@b http://[::1]:80", None),
        (f"a\n{KEY}\t{KEY} é{KEY}", "a\n[REDACTED]\t[REDACTED] é[REDACTED]"),
        (rf"a\n{KEY} %3D{KEY} :-{KEY}", r"a\n[REDACTED] %3D[REDACTED] :-[REDACTED]"),
        ('ask("Password: "); secret = "a"', 'ask("Password: "); secret = "[REDACTED]"'),
        ("it's password='a'\nsecret=')b'", "it's password='[REDACTED]'\nsecret='[REDACTED]'"),
        (f"a\n{PEM}\nb", "a\n[REDACTED]\nb"),
        (f"{PEM[:80]}\nand so on", "[REDACTED]\nand so on"),
        ("a\neyJabcde.fghij.klmno AKIA" + "A1" * 8, "a\n[REDACTED] [REDACTED]"),
        (f"Bearer {RUN}", "Bearer [REDACTED]"),
        ("postgres://me:p@ss@db/x", "postgres://me:[REDACTED]@db/x"),
    ],
)
def test_only_secrets_are_masked_in_text_and_at_each_depth_of_json(text, expected):
    expected = expected or text
    for _ in range(4):
        assert masked(text) == expected
        text, expected = (json.dumps({"prompt": each, "n": "1"}) for each in (text, expected))


PARTS = ["password", ":", "=", " ", '"', "'", "\\", "\n", "\ud800", "é", KEY, "://a:", "@", PEM]
TEXTS = st.lists(st.sampled_from(PARTS), max_size=8).map("".join)


@given(st.lists(st.tuples(TEXTS, TEXTS), max_size=3))
@settings(derandomize=True, max_examples=200, deadline=None)
def test_valid_json_keeps_its_shape(pairs):
    sent = json.dumps([{name: value} for name, value in pairs])
    assert [len(each) for each in json.loads(masked(sent).encode())] == [1] * len(pairs)


async def test_more_kinds_and_a_larger_limit_are_options(clock):
    body = json.dumps({"prompt": "word " * 60_000 + PEM}).encode()
    config = {"max_body_bytes": 2**20}
    assert (await send_through(entry("openshell/secrets", config=config), body=body)).body == body
    sent = await send_through(
        entry("openshell/regex", config=config | {"also": ["pem"]}), body=body
    )
    assert sent.body.endswith(b'word [REDACTED]"}')


@pytest.mark.parametrize("before", ["\x1b[K", "\x1b[m", "\x1b[2K", r"\x3d", "%253D"])
def test_a_key_behind_an_escape_is_masked(before):
    assert masked(f"key{before}{KEY}") == f"key{before}[REDACTED]"


@pytest.mark.parametrize(
    "text", ["Here's mine: password='%hunter2'", r'''curl -d "{\"password\": \"%hunter2\"}"''']
)
def test_a_password_that_starts_with_a_sign_is_masked_among_other_quotes(text):
    assert masked(text) == text.replace("%hunter2", "[REDACTED]")
