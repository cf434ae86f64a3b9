"""The data of an episode: the multi-layer graph, the queues, and the layout of their arrays."""
