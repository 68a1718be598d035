"""The record of who reached what."""
