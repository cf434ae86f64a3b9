"""`as_policy`, which runs a model outside the environment that it was trained in."""
