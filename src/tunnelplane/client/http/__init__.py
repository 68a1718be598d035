"""The library's HTTP requests."""
