"""What the three multi-agent examples share: the environment, the time limit and the test."""

import argparse
import time

import numpy as np

import hetbp_gym as hb
from hetbp_train import evaluate

# Exploration noise that changes in every slot averages out before it affects the delay. Each device
# therefore chooses a linear rule on a few features, and holds it for many slots.
FEATURES = ["offer", "remaining", "fading", "contention", "sender_load", "air_efficiency"]
STEPS = 4  # in an episode
NOISE = 0.12  # the standard deviation of the exploration noise


def against_the_reference(step):
    """The reward: positive if fewer packets waited than under the reference policy."""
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
    """Reads the command line, keeps the time limit, and runs the final comparison."""

    def __init__(self):
        parser = argparse.ArgumentParser()
        parser.add_argument("--minutes", type=float, default=3, help="training time")
        parser.add_argument("--devices", type=int, default=100, help="size of the test networks")
        parser.add_argument("--topologies", type=int, default=30, help="number of test networks")
        parser.add_argument("--seed", type=int, default=0, help="seed of the first test network")
        self.test = vars(parser.parse_args())
        self.deadline = time.monotonic() + 60 * self.test.pop("minutes")

    def has_time(self):
        return time.monotonic() < self.deadline

    def judge(self, name, model):
        """Print a comparison with the reference. `model` maps devices' observations to actions."""
        policy = hb.as_policy(model, make_env())
        print(evaluate({name: policy}, flow_sets=1, workers=1, **self.test))
