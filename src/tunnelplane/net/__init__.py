"""Sockets, dialling, outbound proxies, TLS files and listeners. Nothing here knows of tunnels."""
