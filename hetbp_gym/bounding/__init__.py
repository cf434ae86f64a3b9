"""Bounds that no policy can pass."""
