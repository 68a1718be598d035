import trio

from tunnelplane.core.budget import IDLE_BUDGET_SECONDS, MAX_IDLE_BUDGETS, Budgets
from tunnelplane.core.pump_choice import open_pump


def use(budgets, caller, limit=1000):
    holder = object()
    budget = budgets.add(caller, holder, limit)
    budgets.remove(caller, holder)
    return budget


async def test_a_serial_caller_keeps_its_budget_until_the_limit_changes():
    async with open_pump("portable") as pump:
        budgets = Budgets(pump)
        assert use(budgets, "a") is use(budgets, "a")
        assert use(budgets, "a", limit=2000).limit == 2000
        assert not budgets


async def test_idle_budgets_are_bounded_in_time_and_number(autojump_clock):
    async with open_pump("portable") as pump:
        budgets = Budgets(pump)
        first = use(budgets, "a")
        await trio.sleep(IDLE_BUDGET_SECONDS)
        use(budgets, "b")
        second = use(budgets, "a")
        assert second is not first
        for number in range(MAX_IDLE_BUDGETS):
            use(budgets, str(number))
        assert use(budgets, "a") is not second
