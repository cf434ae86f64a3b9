"""The slot: fading, bias, switching, routing, scheduling, queues and metrics."""
