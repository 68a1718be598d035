from tunnelplane.config.choosing import Compliance
from tunnelplane.gateway.balancing import guards as module
from tunnelplane.gateway.balancing.guards import Guards


def guarded(**settings):
    return Guards(Compliance(enabled=True, **settings))


def use(guards, instance, now):
    assert guards.obstacle(instance, now) is None
    guards.start(instance, now)
    guards.end(instance)


def test_the_window_slides():
    guards = guarded(max_account_requests_per_minute=2)
    use(guards, "a", 0)
    use(guards, "a", 40)
    assert guards.obstacle("a", 45)[1:] == ("max_account_requests_per_minute", 15)
    use(guards, "b", 45)
    use(guards, "a", 60)
    assert guards.obstacle("a", 61).seconds == 39


def test_a_start_that_sent_nothing_is_taken_back():
    guards = guarded(max_global_requests_per_minute=2)
    guards.start("a", 1)
    guards.start("b", 2)
    assert guards.obstacle("c", 3).key == "max_global_requests_per_minute"
    guards.undo("a", 1)
    use(guards, "c", 3)
    assert guards.obstacle("c", 4).seconds == 58


def test_turning_them_off_clears_rates_and_cooldowns_but_not_loads():
    guards = guarded()
    guards.start("a", 0)
    guards.cool_down("a", 0)
    assert guards.counts(1) == (1, 1, 1)
    guards.configure(Compliance())
    assert guards.counts(1) == (0, 1, 0)


def test_instances_that_come_and_go_are_forgotten_unless_they_are_in_use(monkeypatch):
    monkeypatch.setattr(module, "_REMEMBERED", 10)
    guards = guarded()
    guards.start("busy", 0)
    for number in range(50):
        use(guards, str(number), 0)
    guards.prune(61)
    assert len(guards._loads) <= 10
    assert guards.in_flight("busy") == 1
