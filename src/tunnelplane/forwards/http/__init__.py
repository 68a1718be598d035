"""Sending HTTP requests through a gateway."""
