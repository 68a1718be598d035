"""OCSF 1.7 knows nine HTTP methods."""

from unittest.mock import Mock

import pytest

from tunnelplane.middleware.ocsf import http_activity


@pytest.mark.parametrize(
    ("method", "activity", "name", "field"),
    [("GET", 3, "Get", "GET"), ("PROPFIND", 99, "PROPFIND", None)],
)
def test_another_method_is_only_the_name_of_activity_99(method, activity, name, field):
    event = http_activity(Mock(), Mock(method=method, path="/"), "allow", False, False)
    assert (event["activity_id"], event["activity_name"]) == (activity, name)
    assert event["http_request"].get("http_method") == field
