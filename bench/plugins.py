"""Middleware for the checks. A release loads it too, so it imports only the public API."""

from tunnelplane.middleware import Exchange, Middleware, Result

UPLOAD_BYTES = 4 * 1024 * 1024


class Tag(Middleware):
    mutates = True

    def handle(self, exchange: Exchange) -> Result:
        return Result(set_headers=self.config["set"])


class Whole(Middleware):
    body = "whole"
    max_body_bytes = UPLOAD_BYTES

    def handle(self, exchange: Exchange) -> None:
        return None


class Prefix(Whole):
    body = "prefix"
