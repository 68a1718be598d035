from tests.gateway.fixtures import caller, clock, make_policy, node, pump_name, rig, service  # noqa: F401
