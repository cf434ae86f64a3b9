"""The Gymnasium, PettingZoo and Stable-Baselines3 interfaces of the simulator."""
