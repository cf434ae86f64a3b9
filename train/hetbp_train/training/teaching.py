"""Distillation: fitting a module to a teacher's outputs, on states from the teacher's episodes.

A step is split into jobs, each of which draws its own scenarios and makes its own updates. Their
weights are then averaged, so no graph is sent between processes, and the result does not depend on
the number of workers.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import hetbp_gym as hb
from hetbp_agents.adapter import Adapter, ModuleModel, bounded, episodes_of
from hetbp_agents.parts import policy_of, prefixed, under
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import seeded
from hetbp_train.datasets import labels_of
from hetbp_train.training.config import Config
from hetbp_train.training.rotated_adam import RotatedAdam
from hetbp_train.training.trainer import Mapper
from hetbp_train.training.trials import Trial, in_groups, paused, training_trials

Teacher = Callable[[], dict[str, hb.ModelStage]]  # a worker calls it to build the stages

_SCENARIOS_IN_A_JOB = 8
_SLOTS = 16  # labelled in each episode
_SIDE_BY_SIDE = 4  # episodes in a minibatch; for a bias, one episode has enough nodes
_PASSES = 2
_LARGER = 1.5  # a factor on the setting `devices`, which it raises to at most 100
_HALVING_STEPS = 60
_WARM_UP_STEPS = 3
_AVERAGED_SHARE = 0.05  # the share of the steps so far that the average mostly covers
_LEAST_SHARE = 0.02  # the importance of a link that has no prospect of being scheduled


class Progress(NamedTuple):
    """The latest weights of one stage's module, and its optimiser's moments."""

    weights: dict[str, Array]
    moments: dict[str, Array]


class Student:
    """One stage's module during distillation. `model` has an average of its recent weights."""

    def __init__(self, model: ModuleModel) -> None:
        adapter = model.adapter()
        adapter.read_out_by(adapter.readout)
        self.model = replace(model, weights=ModuleModel.weights_of(adapter))
        self.progress = Progress(self.model.weights, {})

    def learn(self, config: Config, run: Mapper, teacher: Teacher, index: int) -> dict[str, float]:
        """Make step `index` of distillation on the workers, and return figures for the log."""
        rng = np.random.default_rng([config.seed, index, 1])
        larger = config.model_copy(
            update={"devices": min(int(_LARGER * config.devices), max(config.devices, 100))}
        )
        groups = in_groups(training_trials(larger, config.batch, rng), _SCENARIOS_IN_A_JOB)
        rate = config.teaching_rate / (1 + index / _HALVING_STEPS)
        rate *= min((index + 1) / _WARM_UP_STEPS, 1.0)
        latest = replace(self.model, weights=self.progress.weights)
        jobs = [(latest, self.progress.moments, teacher, group, rate) for group in groups]
        outcomes, losses = zip(*run(lesson, jobs), strict=True)
        self.progress = Progress(*map(_mean, zip(*outcomes, strict=True)))
        shares = _AVERAGED_SHARE * index, 1.0
        average = _mean([self.model.weights, self.progress.weights], shares)
        self.model = replace(self.model, weights=average)
        return {"learning_rate": rate, "loss": float(np.mean([*chain(*losses)] or [0.0]))}

    def state(self) -> dict[str, Array]:
        """Return the latest weights, not their average, and the optimiser's moments."""
        return prefixed("latest.", self.progress.weights) | prefixed("moment.", self.progress[1])

    def restore(self, state: dict[str, Array]) -> None:
        """Resume from the arrays of `state`."""
        self.progress = Progress(under("latest.", state), under("moment.", state))


def _mean(parts: Any, shares: Any = None) -> dict[str, Array]:
    """Average dictionaries of arrays. Integer arrays, such as counters, are taken from the last."""
    mean = {}
    for name in dict.fromkeys(chain(*parts)):
        arrays = [part[name] for part in parts if name in part]
        mean[name] = last = arrays[-1]
        if last.dtype.kind == "f" and last.size:
            mean[name] = np.asarray(np.average(np.array(arrays, float), 0, shares), last.dtype)
    return mean


def lesson(
    model: ModuleModel,
    moments: dict[str, Array],
    teacher: Teacher,
    trials: list[Trial],
    rate: float,
) -> tuple[Progress, list[float]]:
    """Run one job of distillation on `trials`, and return its outcome and each update's loss."""
    adapter = model.adapter().to(model.device)
    batches = _minibatches(adapter, _labelled(model, teacher(), trials))
    losses: list[float] = []
    if not batches:
        return Progress(model.weights, moments), losses
    with torch.no_grad(), seeded(trials[0].seed):  # a deep module's activations may be huge
        sizes = _inputs(adapter, batches[0].parts).square().mean(dim=0).sqrt().clamp(min=1)[:, None]
    readout = (adapter.readout * sizes).requires_grad_()
    parameters = {"readout": readout, **dict(adapter.network.named_parameters("network"))}
    optimiser, rng = RotatedAdam(parameters, moments), np.random.default_rng(trials[0].seed)
    with seeded(trials[0].seed):
        adapter.network.train()  # for dropout and batch statistics
        for place in chain(*(rng.permutation(len(batches)) for _ in range(_PASSES))):
            data, parts, labels = batches[place]
            output = (_inputs(adapter, parts) @ (readout / sizes))[:, : labels.shape[1]]
            importance = _importance(adapter.shape.control, data, output.detach(), labels)
            errors = nn.functional.smooth_l1_loss(output, labels, reduction="none")
            loss = (importance * errors).sum()
            if not loss.isfinite():
                raise ValueError(
                    f"the {adapter.shape.control} model's output holds NaN or infinity"
                )
            readout.grad = None
            adapter.zero_grad()
            loss.backward()
            if not math.isfinite(nn.utils.clip_grad_norm_(parameters.values(), 1.0)):
                raise ValueError("the model's gradient holds NaN or infinity")
            optimiser.step(rate)
            losses.append(loss.item())
    adapter.read_out_by(readout.detach() / sizes)
    return Progress(ModuleModel.weights_of(adapter), optimiser.state()), losses


class _Minibatch(NamedTuple):
    data: Any
    parts: list[Any]  # for each call of the module: `data`, or else each of its episodes
    labels: Tensor


def _minibatches(
    adapter: Adapter, labelled: list[tuple[hb.StageGraph, Tensor]]
) -> list[_Minibatch]:
    """Convert the graphs to PyG, with one graph per episode if the module would mix episodes."""
    device, batches = adapter.head.device, []
    apart = adapter.mixes_episodes([graph for graph, _ in labelled])
    for graph, labels in labelled:
        if apart and 1 in np.diff(graph.ptr):  # too few nodes for batch statistics
            continue
        data = graph.to_pyg().to(device)
        parts = [each.to_pyg().to(device) for each in episodes_of(graph)] if apart else [data]
        batches.append(_Minibatch(data, parts, labels))
    return batches


def _inputs(adapter: Adapter, parts: list[Any]) -> Tensor:
    """Return the standardised features, the module's activations and a 1 for each node."""
    x, own = map(torch.cat, zip(*(adapter.activations(each, None) for each in parts), strict=True))
    return torch.cat([x, own, x.new_ones(len(x), 1)], dim=1)


def _labelled(
    model: ModuleModel, stages: dict[str, hb.ModelStage], trials: list[Trial]
) -> list[tuple[hb.StageGraph, Tensor]]:
    """Run the teacher, and return batched graphs of sampled slots with its outputs on them."""
    view, outputs = model.view(), model.architecture.outputs
    policy, stage, batches = policy_of(stages.values()), stages[view.control], []
    rng = np.random.default_rng(trials[0].seed)
    for group in in_groups(trials, 1 if view.control == "bias" else _SIDE_BY_SIDE):
        runs = [paused(trial.scenario(), policy, view.control, _SLOTS, rng) for trial in group]
        for simulations in zip(*runs, strict=False):
            sights = [view.look(each) for each in simulations]
            graph = view.graph(simulations, sights)
            if len(graph.x) < 2:  # too few for batch statistics
                continue
            pairs = zip(simulations, sights, strict=True)
            labels = np.vstack([labels_of(stage, *pair, gated=outputs > 1) for pair in pairs])
            y = torch.tensor(labels[:, :outputs], dtype=torch.float32, device=model.device)
            batches.append((graph, bounded(y)))
    return batches


def _importance(control: str, data: Any, output: Tensor, labels: Tensor) -> Tensor:
    """Return each node's share of the loss, as (nodes, 1).

    A scheduler's errors count most on the links that the teacher or the student might schedule.
    """
    importance = torch.ones_like(data.weight)
    if control == "scheduler":
        importance = _LEAST_SHARE + _share(data, labels) + _share(data, output)
    return (importance / importance.sum())[:, None]


def _share(data: Any, y: Tensor) -> Tensor:
    """Return each link's rescaled weight, as a share of the total at its busier end."""
    weight = data.weight * y[:, 0].clamp(-15, 15).exp()
    if y.shape[1] > 1:
        weight = weight * (1 + y[:, 1]).clamp(0.05, 1e3)
    at_ends = weight.new_zeros(int(data.ends.max()) + 1)
    at_ends.index_add_(0, data.ends.flatten(), weight.repeat(2))
    return weight / at_ends[data.ends].amax(dim=0)
