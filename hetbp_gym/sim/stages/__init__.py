"""The paper's slot, one file for each step. `slot.py` gives their order."""
