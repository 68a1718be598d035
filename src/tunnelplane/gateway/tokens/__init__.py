"""Logins by an issuer's signed token, in place of a key."""
