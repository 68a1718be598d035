"""The initiator: the caller's end of tunnels and requests, and the local listeners that feed it."""
