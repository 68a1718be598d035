"""A middleware entry's paths cover every spelling that a server may take for them."""

import pytest

from tunnelplane.config.middleware import Endpoints
from tunnelplane.wire.http.paths import parse_target


@pytest.mark.parametrize(
    ("path", "covered"),
    [("/v1/;x/chat/a", True), ("/v1/%2563hat/a", True), ("/v1/chat/a", True), ("/v1/b/a", False)],
)
def test_a_path_is_covered_however_it_is_spelled(path, covered):
    assert Endpoints(paths=("/v1/chat/*",)).cover_path(parse_target(path)) is covered
