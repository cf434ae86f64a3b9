"""The compiled steps of a slot, one file for each. `slot.py` runs them in order."""
