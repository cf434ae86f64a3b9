"""A policy gradient that trains every weight of a module from the links' rewards (REINFORCE).

Source: Williams, "Simple Statistical Gradient-Following Algorithms for Connectionist Reinforcement
Learning", 1992.

Each job steps a vector environment, and makes one update in each slot. A link's action is credited
with what all the links of its layer earned in that slot, since they interfere with each other, less
a critic's estimate of it. There is no discounting. The environment is used through public names
only, as in `examples/ppo_gnn.py`.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid
from torch_geometric.data import HeteroData
from torch_geometric.utils import scatter

import hetbp_gym as hb
from hetbp_agents import RandomLGS
from hetbp_agents.adapter import Adapter, ModuleModel, bounded, nodes_of, sample_graphs
from hetbp_agents.building import load_weights, weights_of
from hetbp_agents.parts import policy_of, prefixed, under
from hetbp_gym.toolkit import seeded
from hetbp_train.training.algorithms.soap import Soap
from hetbp_train.training.algorithms.students import SCENARIOS_IN_A_JOB, Student, StudentTrainer
from hetbp_train.training.baseline import LinearBaseline
from hetbp_train.training.cases import Case, in_groups, scale_scenarios, training_cases
from hetbp_train.training.run import ModuleRun, State

_WARM_UP_STEPS, _HALVING_STEPS = 2, 30
_SHARPNESS = 1.5  # of the choice among conflicting links; a higher one explores less
_GATE_SHARPNESS = 3.0  # the log-odds that a link takes part, while its outputs are zero
_LEAST_GATE = 0.05
_SILENT, _DEADLINE = -30.0, -20.0  # the logit of a link that takes no part, and the least to start
_POWER_NOISE = 0.5  # in the logarithm of the power
_PULL_TO_ZERO = 0.0005  # keeps outputs that hardly matter from drifting to their limits


class PolicyGradient(StudentTrainer):
    """The method `policy-gradient`. While one stage explores, any other acts without noise."""

    def __init__(self, run: ModuleRun, baseline: LinearBaseline) -> None:
        super().__init__(run)
        self.layers = _layers_of(scale_scenarios(run.config, len(run.config.tasks)))

    def step(self, index: int) -> dict[str, float]:
        """Make one step on the workers, and return its learning rate and its mean reward."""
        config = self.run.config
        rewards: list[float] = []
        rate = config.learning_rate / (1 + index / _HALVING_STEPS)
        rate *= min((index + 1) / _WARM_UP_STEPS, 1.0)

        # Play only the congested first half of each episode. Training on the quiet slots after
        # the bursts gave models with a higher delay.
        shorter = config.model_copy(update={"slots": math.ceil(config.slots / 2)})
        cases = training_cases(
            shorter, config.batch, np.random.default_rng([config.seed, index, 1])
        )

        # Improve a copy of each student in each job, and take the mean of the copies.
        for place, student in enumerate(self.students):
            others = [each.model for each in self.students if each is not student]
            jobs = [
                (student, others, group, rate, self.layers)
                for group in in_groups(cases, SCENARIOS_IN_A_JOB)
            ]
            weights, moments, own_rewards = zip(*self.run.workers(improve, jobs), strict=True)
            self.merge(place, index, weights, moments)
            rewards += own_rewards
        return {"learning_rate": rate, "reward": float(np.mean(rewards))}


def improve(
    student: Student, others: list[ModuleModel], cases: list[Case], rate: float, layers: int
) -> tuple[State, State, float]:
    """Run one job on `cases`. Return the new weights, the other arrays and the mean reward."""
    model, arrays = student
    scenarios = [case.scenario() for case in cases]
    _layers_of(scenarios, layers)
    explore = _EXPLORATIONS[model.architecture.control]
    with seeded(cases[0].seed):
        actor = _Actor(model.adapter().to(model.device), model.view(), scenarios)
        critic = _Critic(len(model.architecture.features), layers, len(cases)).to(model.device)
        if arrays:
            load_weights(critic, under("critic.", arrays))
        parameters = actor.parameters | dict(critic.named_parameters("critic"))
        optimiser, rewards = Soap(parameters, under("optimiser.", arrays)), []

        for observation, act in _slots(model.view(), others, scenarios, cases[0].seed):
            # Act with noise, and add up the rewards of each layer of each environment.
            data = hb.to_pyg(observation).to(model.device)
            x, y = actor.outputs(data)
            values, log_prob = explore(y, data)
            group = nodes_of(data).batch * layers + _senders(data) % layers
            earned = scatter(act(values).to(y), group, dim_size=len(cases) * layers)
            rewards.append(earned.mean().item())

            # Make the actions that earned more than expected more likely, and fit the critic.
            advantage = earned - critic(x, group)
            loss = -(advantage.detach()[group] * log_prob).sum() / len(earned)
            loss = loss + advantage.square().mean() + _PULL_TO_ZERO * y.square().mean()
            for parameter in parameters.values():
                parameter.grad = None
            loss.backward()
            if not math.isfinite(nn.utils.clip_grad_norm_(parameters.values(), 5.0)):
                raise ValueError("the model's gradient holds NaN or infinity")
            optimiser.step(rate)
    arrays = prefixed("critic.", weights_of(critic)) | prefixed("optimiser.", optimiser.state())
    return actor.weights(), arrays, float(np.mean(rewards or [0.0]))


def draw_schedule(y: Tensor, data: Any) -> tuple[Tensor, Tensor]:
    """Draw a schedule, and return it with each link's log-likelihood.

    This is a noisy form of what the scheduler does with the outputs. The second output decides at
    random whether a link takes part, and randomised LGS runs on the rescaled weights of those.
    """
    gate = 1 + y[:, 1]
    logits = _SHARPNESS * (y[:, 0] + (nodes_of(data).weight * gate.clamp(min=_LEAST_GATE)).log())
    logits, odds = logits.float().clamp(min=_DEADLINE / 2), _GATE_SHARPNESS * gate
    takes_part = torch.bernoulli(odds.detach().sigmoid()).bool()
    times = RandomLGS(logits.detach().where(takes_part, _SILENT), data, _DEADLINE, False).sample()

    # A silent link either took no part, or took part and was blocked before its timer ran out.
    taking_part = logsigmoid(odds) + RandomLGS(logits, data, _DEADLINE, False).log_prob(times)
    started = times.isfinite()
    return started, taking_part.where(started, taking_part.logaddexp(logsigmoid(-odds)))


def draw_powers(y: Tensor, data: Any) -> tuple[Tensor, Tensor]:
    """Draw the logarithms of the links' powers, and return them with their log-likelihoods."""
    powers = torch.distributions.Normal(y[:, 0], _POWER_NOISE, validate_args=False)
    drawn = powers.sample()
    return drawn, powers.log_prob(drawn)


_EXPLORATIONS = {"scheduler": draw_schedule, "power": draw_powers}


def _slots(
    view: hb.StageView, others: list[ModuleModel], scenarios: list[hb.Scenario], seed: int
) -> Iterator[tuple[Any, Callable[[Tensor], Tensor]]]:
    """Yield each slot's observation, and a function that acts and returns the nodes' rewards."""
    count = len(scenarios)
    envs: Any = gym.make_vec(
        "HetMuNet-v0",
        count,
        scenarios=scenarios,
        reseed=True,
        control=view.control,
        policy=policy_of(each.stage() for each in others),
        view="graph",
        features=view.features,
        rivals=view.rivals,
        interferers=view.interferers,
        hetero=view.hetero,
        link_rewards=True,
        autoreset_mode="SameStep",
        threads=1,
    )
    observation, _ = envs.reset(seed=seed, options=[{"scenario": each} for each in scenarios])

    def act(values: Tensor) -> Tensor:
        nonlocal observation
        shown = observation["row_mask"]
        observation, *_, info = envs.step(hb.to_action(observation, values))
        return torch.from_numpy(info["link_rewards"][shown])

    # All environments but the last restart at slots of their own, so that bursts do not coincide.
    slots = max(each.slots for each in scenarios)
    restarts = np.arange(1, count + 1) * slots // count
    for slot in range(slots):
        if (due := restarts == slot).any():
            observation, _ = envs.reset(options={"reset_mask": due})
        if np.count_nonzero(observation["row_mask"]) > 1:  # batch statistics need two nodes
            yield observation, act
        else:
            observation, *_ = envs.step(np.zeros(observation["row_mask"].shape))
    envs.close()


def _layers_of(scenarios: list[hb.Scenario], *earlier: int) -> int:
    """Return the number of layers, which the critic needs to be the same in all scenarios."""
    least, *others = sorted({*earlier, *(len(each.network.modalities) for each in scenarios)})
    if others:
        raise ValueError(
            "the method policy-gradient needs the same number of modalities in all scenarios, and "
            f"these have {least} and {others[0]}. Train on fewer tasks, or use the method es"
        )
    return least


def _senders(data: Any) -> Tensor:
    """Return each link's sending subnode, whose remainder by the number of layers is its layer."""
    return data["sends_from"].edge_index[1] if isinstance(data, HeteroData) else data.ends[0]


class _Actor:
    """The wrapped module in training mode, with its mixing matrix and head as one readout."""

    def __init__(self, adapter: Adapter, view: hb.StageView, scenarios: list[hb.Scenario]) -> None:
        self.adapter, self.readout = adapter, adapter.readout.requires_grad_()
        network = dict(adapter.network.named_parameters("network"))
        self.parameters = {"readout": self.readout, **network}
        short = [each.replace(slots=min(each.slots, 10)) for each in scenarios]
        self.apart = adapter.mixes_episodes(sample_graphs(view, short))
        adapter.network.train()  # for dropout and batch statistics

    def outputs(self, data: Any) -> tuple[Tensor, Tensor]:
        """Return the standardised features and the outputs of all nodes."""
        parts = [data]
        if self.apart:  # the module would mix the episodes
            parts = [type(data).from_data_list([each]) for each in data.to_data_list()]
        x, own = map(
            torch.cat, zip(*(self.adapter.activations(p, None) for p in parts), strict=True)
        )
        y = torch.cat([x, own, x.new_ones(len(x), 1)], dim=1) @ self.readout
        if not y.isfinite().all():
            raise ValueError(
                f"the {self.adapter.shape.control} model's output holds NaN or infinity"
            )
        return x, bounded(y)

    def weights(self) -> State:
        """Return the wrapper's weights, with the readout stored in them."""
        self.adapter.read_out_by(self.readout.detach())
        return ModuleModel.weights_of(self.adapter)


class _Critic(nn.Module):
    """Estimates what each layer of each environment will earn, from the features of its links."""

    def __init__(self, features: int, layers: int, envs: int, width: int = 16) -> None:
        super().__init__()
        self.layers, self.envs = layers, envs
        self.link = nn.Linear(features, width)
        self.value = nn.Sequential(nn.Linear(width + layers, 32), nn.SiLU(), nn.Linear(32, 1))

    def forward(self, x: Tensor, group: Tensor) -> Tensor:
        pooled = scatter(self.link(x).relu(), group, dim_size=self.envs * self.layers).log1p()
        layer = torch.eye(self.layers, device=x.device).repeat(self.envs, 1)
        return self.value(torch.cat([pooled, layer], dim=1))[:, 0]
