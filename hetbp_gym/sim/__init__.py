"""The simulator.

`data` defines an episode's arrays, `channel` draws the links' rates, `stages` has the compiled
steps of a slot, and `driver` runs them and calls the user's Python code.
"""
