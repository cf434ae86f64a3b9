"""Scenarios as immutable data: networks and traffic, their random generators, and their files."""
