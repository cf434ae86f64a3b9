"""MAPPO in TorchRL: a shared actor on each device's view, and a critic on the global state."""

import torch
from common import NOISE, STEPS, Run, make_env
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs import ExplorationType, PettingZooWrapper
from torchrl.modules import IndependentNormal, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

EPISODES = 16  # for each update

run = Run()
torch.manual_seed(0)
env = PettingZooWrapper(make_env(), return_state=True, seed=0)
agents, width = env.observation_spec["node", "observation"].shape
actions = env.full_action_spec[env.action_key].shape[-1]
mean = nn.Sequential(nn.Linear(width, 8), nn.Tanh(), nn.Linear(8, actions))
nn.init.zeros_(mean[-1].weight), nn.init.zeros_(mean[-1].bias)  # start at the reference
value = nn.Sequential(
    nn.Linear(env.observation_spec["state"].shape[0], 32), nn.Tanh(), nn.Linear(32, 1)
)


class Actor(nn.Sequential):
    def forward(self, observation):
        loc = super().forward(observation)
        return loc, torch.full_like(loc, NOISE)


class Critic(nn.Sequential):
    def forward(self, state):
        return super().forward(state)[..., None, :].expand(*state.shape[:-1], agents, 1)


parameters = {name: ("node", name) for name in ("loc", "scale")}
actor = ProbabilisticActor(
    TensorDictModule(Actor(mean), [("node", "observation")], [*parameters.values()]),
    in_keys=parameters,
    out_keys=[env.action_key],
    distribution_class=IndependentNormal,
    default_interaction_type=ExplorationType.RANDOM,
    return_log_prob=True,
)
critic = TensorDictModule(Critic(value), ["state"], [("node", "state_value")])
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
loss.set_keys(
    action=env.action_key,
    reward=env.reward_key,
    value=("node", "state_value"),
    done=("node", "done"),
    terminated=("node", "terminated"),
)
loss.make_value_estimator(ValueEstimators.GAE, gamma=0.99, lmbda=1.0, average_gae=True)
# Most of the gain comes from one rule that suits all devices. That rule is the last layer's
# constant term, so it gets the highest learning rate.
rates = [([mean[-1].bias], 4e-3), ([*mean[0].parameters(), mean[-1].weight], 1e-4)]
groups = [{"params": own, "lr": rate} for own, rate in [*rates, (value.parameters(), 3e-3)]]
optimiser = torch.optim.Adam(groups)

while True:
    with torch.no_grad():
        data = env.rollout(EPISODES * STEPS, actor, break_when_any_done=False)
        loss.value_estimator(data)
    for _ in range(4):
        losses = loss(data)
        optimiser.zero_grad()
        (losses["loss_objective"] + losses["loss_critic"]).backward()
        optimiser.step()
    if not run.has_time():
        break
run.judge("torchrl-mappo", mean)
