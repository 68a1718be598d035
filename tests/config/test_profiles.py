"""Saving and reading profiles."""

import os
import stat

import pytest

from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.keys import Secret, new_key
from tunnelplane.config.profiles import (
    Profile,
    RememberedPort,
    load_profile,
    profile_names,
    profile_path,
    save_profile,
)
from tunnelplane.net.x509 import new_authority

PROFILE = Profile(
    gateway=(Address("gw.example.com", 50051), Address("::1", 443)),
    api_key=Secret(new_key()),
    ca=new_authority().certificate_pem,
    invitation="0" * 64,
    ports=(RememberedPort(service="sv::pg", hint="null", port=15432),),
)


def test_a_profile_reads_back_the_same_and_only_its_owner_can_read_it():
    save_profile("work", PROFILE)
    assert load_profile("work") == PROFILE
    assert stat.S_IMODE(profile_path("work").stat().st_mode) == 0o600
    assert PROFILE.api_key not in repr(load_profile("work"))


def test_a_profile_that_was_edited_by_hand_reads_the_same():
    save_profile("work", PROFILE)
    path = profile_path("work")
    text = path.read_text().replace("kind: tcp", "kind: TCP").replace("\n", "\r\n")
    path.write_bytes(text.encode("utf-16"))
    assert load_profile("work") == PROFILE


def test_a_failed_write_leaves_the_old_profile_and_nothing_else(monkeypatch):
    save_profile("work", PROFILE)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ConfigError, match="No space left"):
        save_profile("work", Profile(gateway=(Address("other", 1),)))
    assert load_profile("work") == PROFILE
    assert os.listdir(profile_path("work").parent) == ["work.yaml"]


def test_a_missing_profile_names_those_that_exist():
    for name in ("work", "home"):
        save_profile(name, PROFILE)
    assert profile_names() == ["home", "work"]
    with pytest.raises(ConfigError, match=r"no profile 'wrok'.*home, work"):
        load_profile("wrok")


def test_a_newer_version_asks_for_an_upgrade():
    save_profile("work", PROFILE)
    profile_path("work").write_text("novelty: 1\nversion: 2\n")
    with pytest.raises(ConfigError, match="upgrade tunnelplane"):
        load_profile("work")


@pytest.mark.parametrize("name", ["", "../work", "a/b", ".hidden", "x" * 51])
def test_a_name_is_not_a_path(name):
    with pytest.raises(ValueError, match="not a profile's name"):
        load_profile(name)
