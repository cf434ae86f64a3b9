"""Figures for a paper, drawn from the folders of evaluations and training runs."""
