from tunnelplane.gateway.members import REMEMBER_SECONDS, Members
from tunnelplane.gateway.views import SilentGateway


def test_a_gateway_is_silent_from_its_first_missed_answer_until_it_answers():
    members = Members()
    members.note_listed({"a"}, 0)
    members.note_answers([], ["a"], 5)
    members.note_answers([], ["a"], 7)
    members.note_listed({"a"}, 2 * REMEMBER_SECONDS)
    assert members.silent() == [SilentGateway("a", 5)]
    members.note_answers(["a"], [], 9)
    assert members.silent() == []


def test_one_that_the_registry_drops_is_remembered_for_a_while_unless_it_said_so():
    members = Members()
    members.note_listed({"crashed", "drained"}, 0)
    members.note_leaving("drained", 1)
    members.note_listed(set(), 10)
    members.note_listed(set(), 10 + REMEMBER_SECONDS)
    assert members.silent() == [SilentGateway("crashed", 10)]
    members.note_listed(set(), 11 + REMEMBER_SECONDS)
    assert members.silent() == []
