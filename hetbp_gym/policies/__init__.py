"""Policies: one choice per stage."""
