"""Policies: the built-in stages and baselines, and the functions that run an episode."""
