"""A gateway file's issuers, their keys, and a client's token file."""

import json
import sys

import jwt
import pytest
import yaml

from testbed.issuer import Signer
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import load_gateway_config
from tunnelplane.config.token_file import token_credentials

SIGNER = Signer()
TOKEN = SIGNER.sign(iss="i")
RULE = {"claims": {"groups": "dba"}, "identity": "ag::people::{email}::*"}


def load(tmp_path, rule=RULE, keys=(), **fields):
    issuer = {"name": "sso", "issuer": "https://sso.example.com", "audience": "a", "rules": [rule]}
    settings = {"tls": {"insecure": True}, "issuers": [issuer | fields], "keys": list(keys)}
    (file := tmp_path / "gateway.yaml").write_text(yaml.safe_dump(settings))
    return load_gateway_config(file).issuers[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"claims": None}, "has no condition"),
        ({"claims": {}}, "has no condition"),
        ({"claims": {"aud": "a", "/iss": "i"}}, "has no condition"),
        ({"claims": {"email_verified": True, "amr": "mfa"}}, "has no condition"),
        ({"claims": {"sub": ""}}, "no value to compare"),
        ({"claims": {"sub": []}}, "no value to compare"),
        ({"claims": {"kubernetes.io": {"namespace": "db"}}}, "/OUTER/INNER"),
        ({"claims": {"sub": "repo:acme/*"}}, "compared exactly"),
        ({"identity": "ag::default::{sub}::*"}, "rules for other callers"),
        ({"identity": "ag::invited::{sub}::*"}, "rules for other callers"),
        ({"identity": "ag::{team}::{sub}::*"}, "choose any workspace"),
        ({"identity": "ag::people::*::*"}, "only its last part"),
        ({"identity": "ag::people::{a}-{b}::*"}, "is not a rule's identity"),
        ({"identity": "ag::people::*"}, "is not a rule's identity"),
        ({"identity": "sv::a b::*"}, "spaces"),
    ],
)
def test_a_rule_that_is_unsafe_or_useless_is_an_error(tmp_path, changes, cause):
    with pytest.raises(ConfigError, match=rf"gateway.yaml:\d+: issuers\[0\].rules\[0\].*{cause}"):
        load(tmp_path, RULE | changes)


def test_no_key_or_other_issuer_can_have_a_holders_name(tmp_path):
    with pytest.raises(ConfigError, match=r"issuers\[0\].name: has a colon"):
        load(tmp_path, name="sso:eu")
    key = {"sha256": "0" * 64, "identities": ["ag::a::b::*"]}
    assert load(tmp_path, keys=[key | {"name": "sso"}])
    with pytest.raises(ConfigError, match=r"keys\[0\].name: starts with an issuer's name"):
        load(tmp_path, keys=[key | {"name": "sso:al@example.com"}])


def test_issuers_without_the_extra_say_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jwt", None)
    with pytest.raises(ConfigError, match=r"pip install 'tunnelplane\[oidc\]'"):
        load(tmp_path)


def test_claims_keep_their_letter_case_and_numbers_are_text(tmp_path):
    (rule,) = load(tmp_path, RULE | {"claims": {"teamId": [65, "1.10"], "admin": True}}).rules
    assert rule.conditions() == {"teamId": {"65", "1.10"}, "admin": {"true"}}


@pytest.mark.parametrize("url", ["http://sso.example.com", "sso.example.com", "https://[", "a b"])
def test_keys_are_discovered_only_over_tls(tmp_path, url):
    with pytest.raises(ConfigError, match="or give keys_file"):
        load(tmp_path, issuer=url)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("-----BEGIN PUBLIC KEY-----", "is not JSON"),
        ("[" * 100_000, "is not JSON"),
        ([], "is not a JSON Web Key Set"),
        ({"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}, "no public key"),
        ({"keys": [{"kty": "RSA", "n": "_" * 171, "e": "AQAB"}]}, "no public key"),
        ({"keys": [{"kty": "RSA", "n": 5, "e": []}, None]}, "no public key"),
        ({"keys": [SIGNER.key_set["keys"][0] | {"use": "enc"}]}, "no public key"),
        ({"keys": [jwt.algorithms.ECAlgorithm.to_jwk(SIGNER.key, as_dict=True)]}, "private key"),
    ],
    ids=range(8),
)
def test_a_keys_file_without_a_usable_key_is_an_error(tmp_path, content, cause):
    (tmp_path / "keys").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ConfigError, match=f"keys_file: .*{cause}"):
        load(tmp_path, keys_file="keys")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [TOKEN, f' "{TOKEN}"\r\n', f"Bearer {TOKEN}\n", f"{TOKEN[:64]}\n{TOKEN[64:]}"],
    ids=["bare", "quoted", "header", "wrapped"],
)
def test_a_token_file_is_read_however_it_was_saved(tmp_path, text, encoding):
    (file := tmp_path / "token").write_text(text, encoding)
    assert token_credentials(file) == {"bearer_token": TOKEN}


@pytest.mark.parametrize(
    "text", ["", "null", "tpk_0123", json.dumps({"value": TOKEN})], ids=range(4)
)
def test_a_file_without_a_token_says_what_it_must_hold(tmp_path, text):
    (file := tmp_path / "token").write_text(text)
    with pytest.raises(ConfigError, match="must hold a signed token"):
        token_credentials(file)


def test_a_token_given_as_its_files_name_is_not_shown():
    with pytest.raises(ConfigError, match=r"^<a token>: cannot be read"):
        token_credentials(TOKEN)
