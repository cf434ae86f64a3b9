"""Calling users' models so that each episode has its own memory and its own random draws."""
