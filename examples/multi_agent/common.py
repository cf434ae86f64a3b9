"""What the three multi-agent examples share: the environment, the time limit and the test."""

import argparse
import time

import numpy as np

import hetbp_gym as hb
from hetbp_train import evaluate

# Noise that is new in each slot averages out before it shows in the delay. So each device chooses
# a linear rule on a few features, and holds it for many slots.
FEATURES = ["offer", "remaining", "fading", "contention", "sender_load", "air_efficiency"]
STEPS = 4  # in an episode
NOISE = 0.12


def against_the_reference(step):
    return np.log((1 + step.reference.backlog) / (1 + step.backlog))


def make_env():
    return hb.parallel_env(
        view="compact",
        features=FEATURES,
        offers=4,
        actions="coefficients",
        num_devices=24,
        slots=25 * STEPS,
        slots_per_step=25,
        burst_slots=10,
        reward=hb.rewards.Reward(against_the_reference, needs_reference=True),
        training=True,
    )


class Run:
    def __init__(self):
        parser = argparse.ArgumentParser()
        parser.add_argument("--minutes", type=float, default=3)
        parser.add_argument("--devices", type=int, default=100, help="of the test networks")
        parser.add_argument("--topologies", type=int, default=30)
        parser.add_argument("--seed", type=int, default=0, help="of the test networks")
        self.test = vars(parser.parse_args())
        self.deadline = time.monotonic() + 60 * self.test.pop("minutes")

    def has_time(self):
        return time.monotonic() < self.deadline

    def judge(self, name, model):
        """`hetbp evaluate`, from Python. `model` maps all devices' observations to actions."""
        policy = hb.as_policy(model, make_env())
        print(evaluate({name: policy}, flow_sets=1, workers=1, **self.test))
