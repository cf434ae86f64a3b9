"""The Python around the compiled kernels: running an episode, calling stages, reading results."""
