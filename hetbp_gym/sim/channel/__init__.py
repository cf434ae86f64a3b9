"""What no policy can change: random draws, and each link's rate in a slot."""
