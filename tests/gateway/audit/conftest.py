from tests.gateway.policy.conftest import make_policy  # noqa: F401
