"""The views: how an environment builds its observations and applies its actions."""
