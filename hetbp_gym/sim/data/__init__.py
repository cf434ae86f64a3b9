"""What an episode's arrays hold: the graph, the queues and their layout."""
