"""One policy shared by all devices, trained by Stable-Baselines3's PPO through SuperSuit."""

import math

import supersuit
from common import NOISE, STEPS, Run, make_env
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

COPIES = 16

run = Run()
set_random_seed(0)  # SuperSuit has no seed() for PPO(seed=...) to call
agents = supersuit.pettingzoo_env_to_vec_env_v1(make_env())
env = supersuit.concat_vec_envs_v1(agents, COPIES, base_class="stable_baselines3")
env.venv.reset(seed=0)
model = PPO(
    "MlpPolicy",
    env,
    n_steps=STEPS,
    batch_size=STEPS * env.num_envs // 2,
    n_epochs=2,
    learning_rate=1e-3,
    gae_lambda=1.0,
    policy_kwargs={"log_std_init": math.log(NOISE), "net_arch": {"pi": [8], "vf": [32]}},
)
model.learn(1)
while run.has_time():
    model.learn(1, reset_num_timesteps=False)
model.save("supersuit-sb3.zip")
run.judge("supersuit-sb3", model)
