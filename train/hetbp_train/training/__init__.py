"""Training of the shipped agents and of users' modules.

After `cli/train.py`, four files show the steps of `hetbp train`:

- `api.py` checks the arguments, builds the untrained model and chooses the method.
- `loop.py` updates, validates and saves it, step by step.
- `recipe.py` has the phases of a user's module, from the linear baseline to the final comparison.
- `algorithms/` has a file for each algorithm, such as `evolution.py`.

`methods.py` lists the methods, `presets.toml` has the defaults, and `migrate.py` reads the folders
of earlier releases. The manual's page "What hetbp train does to a model" explains the method.
"""
