"""The benchmark suite: its scenarios, its stored results and its table."""
