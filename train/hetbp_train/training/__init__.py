"""Training of the shipped agents and of users' modules.

`loop.train` is the entry point. It builds a `Run` for a shipped agent, or a `ControlledRun` for a
user's module, and the run calls a `Trainer` once in each step. The manual's page "What hetbp train
does to a model" explains the method.

In the names of this package, `control` is either the controlled stage or the linear baseline, a
`lesson` is a step of distillation, and `layers` are the user's module.
"""
