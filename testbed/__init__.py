"""Servers, processes and clients that the tests, `bench` and `fuzz` share. All stay on loopback."""
