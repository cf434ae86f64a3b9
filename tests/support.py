"""Scenarios and loops that several test files use."""

from itertools import permutations
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

import hetbp_gym as hb

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"


class Nothing(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()

    def forward(self, data):
        return torch.zeros(len(data.x))


def general_scenario(seed, modalities=None, slots=12):
    """A small case of the whole general model, with no care for connectivity."""
    rng = np.random.default_rng(seed)
    count = modalities or int(rng.integers(1, 6))
    names = [f"m{index}" for index in range(count)]
    devices = {f"d{index}": tuple(rng.uniform(0, 2, 2)) for index in range(rng.integers(4, 9))}
    has_radio = {(device, name): rng.random() < 0.8 for device in devices for name in names}
    whole_rates = rng.random() < 0.3  # these make ties common
    links = [
        hb.Link(a, b, name, int(rng.integers(5)) if whole_rates else rng.uniform(0, 9), True)
        for a, b in permutations(devices, 2)
        for name in names
        if has_radio[a, name] and has_radio[b, name] and rng.random() < 0.4
    ]
    conflicts = []
    if count > 1:
        hosts = None if rng.random() < 0.5 else list(devices)[:3]
        both = [hb.SharedChain(names[:2], hosts), hb.CoBand(names[-2:], rng.uniform(0, 1))]
        conflicts = [conflict for conflict in both if rng.random() < 0.5]
    network = hb.Network.from_links(
        [hb.Modality(name, rng.uniform(0, 0.8)) for name in names], devices, links, conflicts
    )
    pairs = list(permutations(devices, 2))
    flows = [
        hb.Flow(*pairs[index], rng.uniform(0.2, 9), int(rng.integers(1, 9)) if index % 2 else None)
        for index in rng.choice(len(pairs), rng.integers(2, 11), replace=False)
    ]
    return hb.Scenario(network, flows, slots=slots, seed=seed)


def line_scenario(rates, flows, radius=0.0, **settings):
    """Devices a, b, c, ... one apart on one modality, without fading."""
    ids = "abcdefghijklmnop"[: len(rates) + 1]
    network = hb.Network.from_links(
        [hb.Modality("radio", radius)],
        {device: (index, 0) for index, device in enumerate(ids)},
        [(a, b, "radio", rate) for a, b, rate in zip(ids, ids[1:], rates, strict=False)],
    )
    return hb.Scenario(network, flows, **{"fading_std": 0, "slots": 20, **settings})


def make(**arguments):
    return gym.make("HetMuNet-v0", **{"num_devices": 10, "slots": 25, **arguments})


def make_for(scenario, **arguments):
    return gym.make("HetMuNet-v0", scenario=scenario, **arguments)


def zeros(env):
    return np.zeros(env.action_space.shape, np.float32)


def finish(env, act=zeros):
    """Step to the end of the episode; return the rewards."""
    rewards, ending = [], []
    while not any(ending):
        _, reward, *ending, _ = env.step(act(env))
        rewards.append(reward)
    return rewards


def random_actions(seed):
    rng = np.random.default_rng(seed)
    return lambda env: rng.uniform(-1.2, 1.2, env.action_space.shape).astype(np.float32)


def assert_same(first, second):
    assert first.keys() == second.keys()
    for key in first:
        np.testing.assert_array_equal(first[key], second[key], err_msg=key)
