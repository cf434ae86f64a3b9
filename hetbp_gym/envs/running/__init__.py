"""The machinery that all the environments share for running episodes step by step."""
