"""Turning other people's files and graphs into scenarios."""
