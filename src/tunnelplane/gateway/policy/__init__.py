"""Who may connect, and who may reach whom. No I/O."""

from tunnelplane.gateway.policy.actions import Action
from tunnelplane.gateway.policy.decisions import Policy
from tunnelplane.gateway.policy.permits import Permit
from tunnelplane.gateway.policy.principals import Principal, RevokedKeys
from tunnelplane.gateway.policy.refusals import LoginRefused, Refused

__all__ = [
    "Action",
    "LoginRefused",
    "Permit",
    "Policy",
    "Principal",
    "Refused",
    "RevokedKeys",
]
