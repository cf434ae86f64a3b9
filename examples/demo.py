"""Run the reference policy on 100 devices through Gymnasium, then compare three agents with it."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image

from hetbp_train import evaluate

env = gym.make("hetbp_gym:HetMuNet-v0", num_devices=100, render_mode="rgb_array")
env.reset(seed=0)
reference = np.zeros(env.action_space.shape, np.float32)  # the zero action is the paper's policy
truncated = False
while not truncated:
    observation, reward, terminated, truncated, info = env.step(reference)
    if info["slot"] == 30:  # the bursts end here, so the queues are at their longest
        frame = env.render()

result = env.unwrapped.result()
scenario = env.unwrapped.scenario
print(
    f"One episode of the reference policy: {scenario.num_devices} devices, "
    f"{len(scenario.flows)} flows, {scenario.slots} slots"
)
print(f"goodput         {result.goodput:.2f} packets per slot")
print(f"delivery ratio  {result.delivery_ratio:.4f}")
print(f"delay           {result.delay:.1f} slots")
print(f"  streaming     {result.streaming.delay:.1f} slots")
print(f"  bursty        {result.bursty.delay:.1f} slots")

picture = Path("results/demo.png")
picture.parent.mkdir(exist_ok=True)
Image.fromarray(frame).save(picture)
print(f"Saved {picture}\n")

print("Three trained agents against the reference, on 10 random networks:\n")
agents = ["gcn-lgs", "gnn-bias", "linear-joint"]
comparison = evaluate(agents, devices=100, topologies=10, flow_sets=1)
comparison.plot("results/demo-agents")
print(f"{comparison}\nSaved results/demo-agents.png")
