"""The Gymnasium, PettingZoo and vector faces of the simulator."""
