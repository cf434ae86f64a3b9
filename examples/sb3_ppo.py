"""Standard PPO from Stable-Baselines3 on the padded view of one fixed network.

It runs for a few seconds, which shows how the parts connect but is too short to learn much.
"""

import gymnasium as gym
from stable_baselines3 import PPO

import hetbp_gym as hb

# An MLP identifies a link by its position in the arrays, so it suits only one fixed network.
scenario = hb.random_scenario(num_devices=10, seed=0, slots=100)
env = gym.make("HetMuNet-v0", scenario=scenario, reseed=True, reward="advantage", structure=False)
model = PPO("MultiInputPolicy", env, n_steps=512, policy_kwargs={"log_std_init": -2}, seed=0)
model.learn(1024)

observation, info = env.reset(seed=1)
done = False
while not done:
    action, _ = model.predict(observation, deterministic=True)
    observation, reward, terminated, truncated, info = env.step(action)
    done = terminated or truncated
print(f"delay: PPO {info['delay']:.1f}, reference {hb.simulate(env.unwrapped.scenario).delay:.1f}")
