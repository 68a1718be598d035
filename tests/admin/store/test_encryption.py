"""The stored format, checked against another library's AES-GCM."""

import base64
import hashlib

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from testbed.admin import ENCRYPTION_KEY as KEY
from tunnelplane.admin.store import encryption
from tunnelplane.config.errors import ConfigError


def test_v3_is_a_salt_a_nonce_and_aes_gcm_under_pbkdf2():
    stored = encryption.encrypt("sécret", KEY)
    prefix, data = stored[:3], base64.b64decode(stored[3:])
    derived = hashlib.pbkdf2_hmac("sha256", KEY.encode(), data[:16], 210_000)
    assert (prefix, AESGCM(derived).decrypt(data[16:28], data[28:], None).decode()) == (
        "v3:",
        "sécret",
    )
    assert encryption.decrypt(stored, KEY) == "sécret"
    with pytest.raises(ConfigError, match="the key is wrong"):
        encryption.decrypt(stored, "another")


def test_v2_and_plain_text_are_read():
    sealed = AESGCM(hashlib.sha256(KEY.encode()).digest()).encrypt(bytes(12), b"old", None)
    assert encryption.decrypt("v2:" + base64.b64encode(bytes(12) + sealed).decode(), KEY) == "old"
    assert encryption.decrypt("plain", KEY) == "plain"


@pytest.mark.parametrize("stored", ["v2:", "v2:AAAA", "v3:", "v3:not base64", "v3:é"])
def test_a_damaged_secret_is_never_taken_for_plain_text(stored):
    with pytest.raises(ConfigError, match="damaged"):
        encryption.decrypt(stored, KEY)


def test_the_machine_id_serves_only_a_store_of_one_machine(tmp_path, monkeypatch):
    monkeypatch.delenv("ENCRYPTION_KEY", raising=False)
    monkeypatch.setattr(encryption, "MACHINE_ID_FILES", (path := tmp_path / "machine-id",))
    with pytest.raises(ConfigError, match="has no id"):
        encryption.current_key(shared=False)
    path.write_text("abc\n")
    assert encryption.current_key(shared=False) == "abc"
    with pytest.raises(ConfigError, match="need the same one"):
        encryption.current_key(shared=True)
