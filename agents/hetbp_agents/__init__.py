"""Learned stages for HetBP Gym."""
