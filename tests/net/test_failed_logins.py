from tunnelplane.net.failed_logins import FailedLogins


def test_failures_are_counted_by_source_and_forgiven_in_time():
    failed = FailedLogins(limit=5, window_seconds=30, max_sources=10)
    waits = []
    for now in range(7):
        waits.append(failed.seconds_over_limit("a", now))
        failed.add("a", now)
    assert waits == [0, 0, 0, 0, 0, 25, 24]
    assert not failed.seconds_over_limit("b", 7)
    failed.add("a", 30)
    assert not failed.seconds_over_limit("a", 30)


def test_the_source_that_failed_longest_ago_is_forgotten():
    failed = FailedLogins(limit=1, window_seconds=30, max_sources=2)
    for source in "abac":
        failed.add(source, 0)
    assert [failed.seconds_over_limit(source, 0) for source in "abc"] == [30, 0, 30]
