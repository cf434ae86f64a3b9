"""Networks, traffic, generators and files: immutable data."""
