"""Comparing policies on the same scenarios."""
