"""Training the agents."""
