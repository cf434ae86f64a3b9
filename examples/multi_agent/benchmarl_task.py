"""The environment as a BenchMARL task, trained by its MAPPO. It needs `pip install benchmarl`."""

import tempfile
from contextlib import suppress

import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.environments import PettingZooClass
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from common import NOISE, STEPS, Run, make_env
from tensordict import TensorDict
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type


class HetMuNet(PettingZooClass):
    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        return lambda: PettingZooWrapper(make_env(), return_state=True, seed=seed, device=device)

    def supports_continuous_actions(self):
        return True

    def has_state(self):
        return True

    def max_steps(self, env):
        return STEPS


class Deadline(Callback):
    def on_train_end(self, training_td, group):
        if not run.has_time():
            raise TimeoutError


run = Run()
config = ExperimentConfig.get_from_yaml()
config.lr, config.max_n_frames, config.max_n_iters = 1e-3, None, 100_000
config.on_policy_n_envs_per_worker = 1
config.on_policy_collected_frames_per_batch = config.on_policy_minibatch_size = 16 * STEPS
config.on_policy_n_minibatch_iters = 4
config.evaluation, config.loggers, config.create_json = False, [], False
config.save_folder = tempfile.mkdtemp()
algorithm = MappoConfig.get_from_yaml()
algorithm.lmbda, algorithm.scale_mapping = 1.0, f"biased_softplus_{NOISE}"
algorithm.minibatch_advantage = True
actor, critic = (MlpConfig([width], torch.nn.Linear, torch.nn.Tanh) for width in (2, 32))
experiment = Experiment(
    HetMuNet("HetMuNet", {}), algorithm, actor, 0, config, critic, callbacks=[Deadline()]
)
*_, last_weight, last_bias = experiment.policy.parameters()
torch.nn.init.zeros_(last_weight), torch.nn.init.zeros_(last_bias)  # start at the reference
experiment.collector.update_policy_weights_()
with suppress(TimeoutError):
    experiment.run()
policy, agents = experiment.policy, len(experiment.group_map["node"])


def act(observations):
    """BenchMARL's network takes a fixed number of agents, so pass the devices in such groups."""
    seen = torch.as_tensor(observations)
    teams = torch.nn.functional.pad(seen, (0, 0, 0, -len(seen) % agents)).unflatten(0, (-1, agents))
    data = TensorDict({"node": TensorDict({"observation": teams}, teams.shape[:2])}, len(teams))
    with set_exploration_type(ExplorationType.DETERMINISTIC):
        return policy(data)["node", "action"].flatten(0, 1)[: len(seen)]


run.judge("benchmarl-mappo", act)
