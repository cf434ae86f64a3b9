"""Under `as_policy`, every wrapper is reproduced, refused by name, or has no effect on play."""

import gymnasium as gym
import numpy as np
import pytest
import supersuit as ss
from gymnasium import wrappers
from gymnasium.spaces import Box, flatten
from gymnasium.wrappers import vector
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

import hetbp_gym as hb

SCENARIO = hb.random_scenario(10, "bursty", slots=20)
COMPACT = {"scenario": SCENARIO, "view": "compact"}
BOUNDS = np.float32(0), np.float32(1)

# Each wrapper's arguments. Those for images or for JAX cannot be made on this environment, so an
# instance is set up without its constructor.
FOR_IMAGES = "AtariPreprocessing GrayscaleObservation ResizeObservation"
ARGUMENTS = {
    "DelayObservation": (2,),
    "DtypeObservation": (np.float16,),
    "DiscretizeObservation": (9, True),
    "DiscretizeAction": (4, True),
    "FilterObservation": (["links"],),
    "FrameStackObservation": (2,),
    "TransformObservation": (lambda value: value - 1, None),
    "ReshapeObservation": ((2, 24),),
    "RescaleObservation": BOUNDS,
    "TransformAction": (lambda value: -value, None),
    "RescaleAction": BOUNDS,
    "StickyAction": (0.5,),
    "RepeatAction": (2,),
    "ClipReward": (-1.0, 1.0),
    "TransformReward": (abs,),
    "TimeLimit": (20,),
    "VectorizeTransformObservation": (wrappers.FlattenObservation,),
    "VectorizeTransformAction": (wrappers.ClipAction,),
    "VectorizeTransformReward": (lambda env: wrappers.TransformReward(env, abs),),
}
UNMADE = f"""{FOR_IMAGES} AddRenderObservation AddWhiteNoise ObstructView RenderCollection
    RecordVideo HumanRendering ArrayConversion JaxToNumpy JaxToTorch""".split()
REFUSED = [
    "AtariPreprocessing",
    "DelayObservation",
    "FrameStackObservation",
    "MaxAndSkipObservation",
    "AddRenderObservation",
    "TimeAwareObservation",
    "StickyAction",
    "RepeatAction",
    "ArrayConversion",
    "JaxToNumpy",
    "JaxToTorch",
]


def single(**arguments):
    return gym.make("HetMuNet-v0", **COMPACT | arguments)


def several(**arguments):
    return gym.make_vec("HetMuNet-v0", 2, **COMPACT | arguments)


def model_for(space):
    """A fixed rule that feels every entry of any observation, and its scale."""

    def model(observation):
        parts = observation.values() if isinstance(observation, dict) else [observation]
        values = np.concatenate([np.asarray(part, float).ravel() for part in parts])
        wave = np.sin(values @ np.cos(np.arange(len(values))) + np.arange(space.shape[-1]))
        return wave.astype(np.float32) if isinstance(space, Box) else (wave > 0) + 1

    return model


def in_the_loop(env, model, convert=lambda action: action):
    observation, batched = env.reset(seed=0)[0], hasattr(env, "num_envs")
    for _ in range(SCENARIO.slots):
        if batched:
            rows = isinstance(observation, dict) and {k: v[0] for k, v in observation.items()}
            action = np.stack([model(rows or observation[0])] * 2)
        else:
            action = model(observation)
        observation = env.step(convert(action))[0]
    return env.unwrapped.results()[0] if batched else env.unwrapped.result()


def assert_reproduced(env, **options):
    model = model_for(getattr(env, "single_action_space", env.action_space))
    result = hb.simulate(SCENARIO, hb.as_policy(model, env))
    assert result == in_the_loop(env, model, **options) != hb.simulate(SCENARIO)


@pytest.mark.parametrize(
    ("package", "name"),
    [(p, n) for p in (wrappers, vector) for n in p.__all__ if n != "vector"],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_each_wrapper_of_gymnasium(package, name):
    kind, view = getattr(package, name), "padded" if name == "FilterObservation" else "compact"
    inner = (several if package is vector else single)(view=view)
    if name == "TimeAwareObservation":
        inner = wrappers.TimeLimit(inner, 20)
    if name in UNMADE:
        env = object.__new__(kind)
        env.env = inner
    else:
        env = kind(inner, *ARGUMENTS.get(name, ()))
    if name in REFUSED:
        with pytest.raises(ValueError, match=f"cannot repeat what {name} does"):
            hb.as_policy(len, env)
    elif name in UNMADE:
        steps = hb.as_policy(len, env).scheduler.found.observation_steps
        assert len(steps) == (name in FOR_IMAGES)
    elif name == "NumpyToTorch":
        import torch

        assert_reproduced(env, convert=torch.as_tensor)
    else:
        if name == "NormalizeObservation":
            in_the_loop(env, model_for(single().action_space))
            env.update_running_mean = False
        assert_reproduced(env)


SUPERSUIT = {
    "clip_actions_v0": (),
    "clip_reward_v0": (),
    "dtype_v0": (np.float16,),
    "flatten_v0": (),
    "normalize_obs_v0": (),
    "reshape_v0": ((1, -1),),
    "scale_actions_v0": (0.5,),
    "nan_zeros_v0": (),
    "nan_noop_v0": (0,),
    "observation_lambda_v0": (lambda value, space: value - 1,),
    "action_lambda_v1": (lambda action, space: -action, lambda space: space),
    "reward_lambda_v0": (abs,),
}
WITH_MEMORY = {
    "delay_observations_v0": (2,),
    "frame_skip_v0": (2,),
    "frame_stack_v1": (2,),
    "frame_stack_v2": (2,),
    "max_observation_v0": (2,),
    "nan_random_v0": (),
    "sticky_actions_v0": (0.5,),
}
FOR_AGENTS = ["agent_indicator_v0", "pad_action_space_v0", "pad_observations_v0", "black_death_v3"]
OF_IMAGES = ["color_reduction_v0", "resize_v1"]  # both are `observation_lambda_v0`
JOINING = ["concat_vec_envs_v1", "pettingzoo_env_to_vec_env_v1", "gym_vec_env_v0"]
JOINING += ["stable_baselines3_vec_env_v0", "stable_baselines_vec_env_v0", "vectorize_aec_env_v0"]


def by_supersuit(name, env):
    arguments = (SUPERSUIT | WITH_MEMORY).get(name, ())
    space = env.observation_space
    shape = (space("node_0") if callable(space) else space).shape
    return getattr(ss, name)(env, *(((1, *shape),) if name == "reshape_v0" else arguments))


def test_no_wrapper_of_supersuit_is_left_out():
    offered = {name for name in vars(ss) if name[-3:-1] == "_v"}
    assert offered <= {*SUPERSUIT, *WITH_MEMORY, *FOR_AGENTS, *OF_IMAGES, *JOINING}


@pytest.mark.parametrize("name", [n for n in (*SUPERSUIT, *WITH_MEMORY) if n in vars(ss)])
def test_each_wrapper_of_supersuit_on_one_agent(name):
    env = by_supersuit(name, single())
    if name in SUPERSUIT:
        return assert_reproduced(env)
    with pytest.raises(ValueError, match=f"cannot repeat what .*{name[:-3]}"):
        hb.as_policy(len, env)


def by_device(observations):
    return np.sin(observations[:, 3 : 8 * 23 : 23] * 5)


@pytest.mark.parametrize(
    "name", [n for n in (*SUPERSUIT, *WITH_MEMORY, *FOR_AGENTS) if n in vars(ss)]
)
def test_each_wrapper_of_supersuit_on_many_agents(name):
    bare = hb.parallel_env(**COMPACT)
    env = by_supersuit(name, bare)
    if "reward" not in name and name != "black_death_v3":
        with pytest.raises(ValueError, match="cannot repeat what"):
            hb.as_policy(by_device, env)
        return
    seen = env.reset(seed=0)[0]
    for _ in range(SCENARIO.slots):
        seen = env.step(dict(zip(seen, by_device(np.stack([*seen.values()])), strict=True)))[0]
    assert hb.simulate(SCENARIO, hb.as_policy(by_device, env)) == bare.result()


def test_joining_environments_has_no_effect_or_hides_them_aloud():
    bare = hb.parallel_env(**COMPACT)
    joined = ss.concat_vec_envs_v1(ss.pettingzoo_env_to_vec_env_v1(bare), 2, 0, "stable_baselines3")
    plain = hb.simulate(SCENARIO, hb.as_policy(by_device, bare))
    assert hb.simulate(SCENARIO, hb.as_policy(by_device, vec_env.VecMonitor(joined))) == plain
    model = model_for(single().action_space)
    plain = hb.simulate(SCENARIO, hb.as_policy(model, single()))
    for join in (ss.gym_vec_env_v0, ss.stable_baselines3_vec_env_v0):
        assert hb.simulate(SCENARIO, hb.as_policy(model, join(Monitor(single()), 2))) == plain
    with pytest.raises(ValueError, match="cannot repeat what VecFrameStack does"):
        hb.as_policy(model, vec_env.VecFrameStack(vec_env.DummyVecEnv([single]), 2))


class Halving(gym.Wrapper):
    def step(self, action):
        return super().step(action / 2)


class TimeLimit(Halving):
    """Named as one of Gymnasium's."""

    def step(self, action):
        return super().step(action)


@pytest.mark.parametrize("kind", [Halving, TimeLimit])
def test_a_users_own_step_is_refused_unless_it_is_declared_idle(kind):
    with pytest.raises(ValueError, match=rf"what {kind.__name__} does.*ignore=\[{kind.__name__}\]"):
        hb.as_policy(len, kind(single()))
    zero = hb.as_policy(lambda seen: np.zeros(23), kind(single()), ignore=[kind])
    assert hb.simulate(SCENARIO, zero) == hb.simulate(SCENARIO)


def test_normalising_in_a_way_of_its_own_is_refused():
    class Clipped(wrappers.NormalizeObservation):
        def observation(self, observation):
            return super().observation(observation).clip(-0.1, 0.1)

    with pytest.raises(ValueError, match="what Clipped does"):
        hb.as_policy(len, Clipped(single()))


def test_a_wrapper_that_asks_its_environment_is_told_of_the_episode_in_play():
    class Peeking(gym.ObservationWrapper):
        def observation(self, observation):
            backlog = self.unwrapped.slot_state().backlog.sum()
            return (
                flatten(self.env.observation_space, observation) + backlog + self.np_random.random()
            )

    assert_reproduced(Peeking(single()))


def test_a_transform_across_a_vectors_rows_is_refused():
    env = vector.TransformObservation(several(), lambda batch: batch - batch.mean(axis=0))
    with pytest.raises(ValueError, match="depends on the others"):
        hb.simulate(SCENARIO, hb.as_policy(model_for(env.single_action_space), env))
