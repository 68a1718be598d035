"""Abusive clients against one gateway, and what a bystander sees meanwhile."""
