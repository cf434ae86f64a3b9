"""Pictures of networks and episodes."""
