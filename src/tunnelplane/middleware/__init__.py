"""What a middleware plugin is written with. The package's other modules are not public."""

from tunnelplane.middleware.api import Deny, Exchange, Finding, Middleware, Result, Rewrite

__all__ = ["Deny", "Exchange", "Finding", "Middleware", "Result", "Rewrite"]
