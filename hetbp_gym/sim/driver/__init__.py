"""The Python around the kernels: running an episode, and reading it."""
