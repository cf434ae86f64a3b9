"""Evaluation, training and the `hetbp` command."""
