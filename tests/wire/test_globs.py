import fnmatch
import random
import re
import sys

import pytest

from tunnelplane.wire.globs import (
    GlobError,
    check_pattern,
    check_scope_pattern,
    matches,
    scope_admits,
    topic_matches,
)


@pytest.mark.parametrize(
    ("pattern", "admitted", "refused"),
    [
        ("db-*", ["db-", "db-1"], ["db", "xdb-1", "DB-1", "db-1/x"]),
        ("/v?/*", ["/v1/users"], ["/v//users", "/v1/users/7", "/v12/users"]),
        ("[a-c]x[^0-9]", ["bxy"], ["dxy", "bx1", "bx"]),
        (r"a\*", ["a*"], ["ab"]),
        ("[a", ["[a"], ["a"]),
        ("", [""], ["a"]),
    ],
)
def test_a_pattern_matches_whole_texts(pattern, admitted, refused):
    assert [text for text in admitted + refused if matches(pattern, text)] == admitted


def test_matching_agrees_with_the_standard_library():
    chance = random.Random(2)
    agreed = set()
    for _ in range(4000):
        parts = chance.choices(["a", "b", "/", "*", "?", "[ab]", "[^a]"], k=chance.randint(0, 5))
        pattern, text = "".join(parts), "".join(chance.choices("ab/", k=chance.randint(0, 5)))
        expected = fnmatch.fnmatchcase(text, pattern.replace("^", "!"))
        assert topic_matches(pattern, text) == expected, (pattern, text)
        agreed.add(expected)
    assert agreed == {True, False}


def test_no_star_crosses_a_separator_wherever_a_class_could():
    chance = random.Random(3)
    meanings = {"*": "[^/]*", "?": "[^/]"}
    for _ in range(1500):
        parts = chance.choices(["a", "/", "*", "*", "?", "[a/]", "[^a]"], k=chance.randint(0, 7))
        plainly = re.compile("".join(meanings.get(part, part) for part in parts))
        for _ in range(20):
            text = "".join(chance.choices("ab/", k=chance.randint(0, 7)))
            assert matches("".join(parts), text) == bool(plainly.fullmatch(text)), (parts, text)


def test_a_text_is_not_kept():
    text = "GET /v1/" + "a" * random.randint(16_000, 16_384)
    references = sys.getrefcount(text)
    assert matches("* /v[12]/*", text) and matches("* /v1/*", text)
    assert sys.getrefcount(text) == references


def test_many_stars_do_not_backtrack():
    assert not matches("*a" * 40 + "b", "a" * 300)
    assert not matches("*[^b]?" * 40 + "*b", "a" * 16_384)


@pytest.mark.parametrize("pattern", ["[a", "[]", "[^]", "a\\", "[a-"])
def test_a_malformed_pattern_is_refused(pattern):
    with pytest.raises(GlobError):
        check_pattern(pattern)


def test_a_scope_pattern_must_name_a_backend():
    assert check_scope_pattern("*") == "*"
    with pytest.raises(GlobError, match="names no backend"):
        check_scope_pattern("GET /v1/*")


@pytest.mark.parametrize(
    ("pattern", "backend", "admitted"),
    [
        ("api::GET /v1/*", "api", True),
        ("a*::* /v1/*", "api", True),
        ("api::GET /v1/*", "admin", False),
        ("api::GET /*", "api", False),
        ("api::GET /v1/*", None, False),
        ("*::GET /v1/*", None, True),
        ("*", None, True),
    ],
)
def test_a_scope_admits_by_backend_and_operation(pattern, backend, admitted):
    assert scope_admits([pattern], backend, "GET /v1/users") is admitted


def test_a_scope_without_patterns_admits_nothing():
    assert not scope_admits([], "api", "GET /")
