"""Dialling through HTTP CONNECT and SOCKS5 proxies."""
