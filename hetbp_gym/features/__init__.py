"""The observation graph of each stage, and how a model's outputs adjust that stage.

In this package's names, a "row" is a node of the observation graph, a "rival" is a conflict
neighbour, and to "steer" a stage is to apply a model's outputs to it. The manual's page "Features"
gives the formula of every feature, and defines the symbols that the docstrings here use.
"""
