"""Distillation: fitting a module to a teacher's outputs, on states from the teacher's episodes.

Source: Rusu and others, "Policy Distillation", 2016.
"""

import math
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import hetbp_gym as hb
from hetbp_agents.adapter import Adapter, ModuleModel, bounded, episodes_of
from hetbp_agents.model import Model
from hetbp_agents.parts import policy_of
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import SPECS, seeded
from hetbp_train.datasets import labels_of
from hetbp_train.sampling import paused
from hetbp_train.training.algorithms.soap import Soap
from hetbp_train.training.algorithms.students import SCENARIOS_IN_A_JOB, Student, StudentTrainer
from hetbp_train.training.cases import Case, in_groups, training_cases
from hetbp_train.training.presets import TUNING
from hetbp_train.training.run import ModuleRun
from hetbp_train.training.teachers import Teacher, stages_of

_SLOTS = 16  # labelled in each episode
_SIDE_BY_SIDE = 4  # episodes in a minibatch; a stage that decides once has enough nodes in one
_PASSES = 2
_LARGER = 1.5  # a factor on the setting `devices`, which it raises to at most 100
_LEAST_SHARE = 0.02  # the importance of a link that has no prospect of being scheduled


class DistillationSettings(NamedTuple):
    """The schedule of distillation, whose learning rate is the setting `teaching_rate`.

    Attributes:
        warm_up_steps: The steps over which the learning rate rises at first.
        halving_steps: The steps after which it has fallen to half.
        steps_after_teacher: The most steps that follow the end of the teacher's own training.
    """

    warm_up_steps: int
    halving_steps: int
    steps_after_teacher: int


class Distillation(StudentTrainer):
    """Fits the module of each controlled stage to the teacher's stage."""

    def __init__(self, run: ModuleRun, teacher: Teacher, settings: DistillationSettings) -> None:
        super().__init__(run)
        self.teacher, self.settings = teacher, settings

    def step(self, index: int) -> dict[str, float]:
        """Make one step on the workers, and return its learning rate and its mean loss."""
        config, losses = self.run.config, []
        rate = config.teaching_rate / (1 + index / self.settings.halving_steps)
        rate *= min((index + 1) / self.settings.warm_up_steps, 1.0)

        # Draw larger networks than a search does, since labels are cheaper.
        devices = min(int(_LARGER * config.devices), max(config.devices, 100))
        larger = config.model_copy(update={"devices": devices})
        cases = training_cases(larger, config.batch, np.random.default_rng([config.seed, index, 1]))
        groups, teacher = in_groups(cases, SCENARIOS_IN_A_JOB), self.teacher.model()

        # Fit a copy of each student in each job, and take the mean of the copies.
        for place, student in enumerate(self.students):
            jobs = [(student, teacher, config.controls, group, rate) for group in groups]
            weights, moments, own_losses = zip(*self.run.workers(fit, jobs), strict=True)
            self.merge(place, index, weights, moments)
            losses.append(np.mean([*chain(*own_losses)] or [0.0]))
        return {"learning_rate": rate, "loss": float(np.mean(losses))}


def fit(
    student: Student, teacher: Model | str, controls: list[str], cases: list[Case], rate: float
) -> tuple[dict[str, Array], dict[str, Array], list[float]]:
    """Run one job on `cases`. Return the new weights and moments, and each update's loss."""
    # Record the teacher's outputs.
    model, moments = student
    adapter, control = model.adapter().to(model.device), model.architecture.control
    batches = _minibatches(adapter, _labelled(model, stages_of(teacher, controls), cases))
    losses: list[float] = []
    if not batches:
        return model.weights, moments, losses

    # Train the mixing matrix and the head as one readout. It is scaled by the sizes of its inputs,
    # since a deep module's activations may be huge.
    with torch.no_grad(), seeded(cases[0].seed):
        inputs = _inputs(adapter, batches[0].parts)
    sizes = inputs.square().mean(dim=0).sqrt().clamp(min=1)[:, None]
    readout = (adapter.readout * sizes).requires_grad_()
    parameters = {"readout": readout, **dict(adapter.network.named_parameters("network"))}
    optimiser, rng = Soap(parameters, moments), np.random.default_rng(cases[0].seed)

    # Minimise a smooth L1 loss, in a few passes over the minibatches.
    with seeded(cases[0].seed):
        adapter.network.train()  # for dropout and batch statistics
        for place in chain(*(rng.permutation(len(batches)) for _ in range(_PASSES))):
            data, parts, labels = batches[place]
            output = (_inputs(adapter, parts) @ (readout / sizes))[:, : labels.shape[1]]
            importance = _importance(control, data, output.detach(), labels)
            errors = nn.functional.smooth_l1_loss(output, labels, reduction="none")
            loss = (importance * errors).sum()
            if not loss.isfinite():
                raise ValueError(f"the {control} model's output holds NaN or infinity")
            readout.grad = None
            adapter.zero_grad()
            loss.backward()
            if not math.isfinite(nn.utils.clip_grad_norm_(parameters.values(), 1.0)):
                raise ValueError("the model's gradient holds NaN or infinity")
            optimiser.step(rate)
            losses.append(loss.item())
    adapter.read_out_by(readout.detach() / sizes)
    return ModuleModel.weights_of(adapter), optimiser.state(), losses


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
    activations = [adapter.activations(each, None) for each in parts]
    x, own = map(torch.cat, zip(*activations, strict=True))
    return torch.cat([x, own, x.new_ones(len(x), 1)], dim=1)


def _labelled(
    model: ModuleModel, stages: dict[str, hb.ModelStage], cases: list[Case]
) -> list[tuple[hb.StageGraph, Tensor]]:
    """Run the teacher, and return batched graphs of sampled slots with its outputs on them."""
    view, outputs = model.view(), model.architecture.outputs
    policy, stage, batches = policy_of(stages.values()), stages[view.control], []
    rng = np.random.default_rng(cases[0].seed)
    for group in in_groups(cases, 1 if SPECS[view.control].per_episode else _SIDE_BY_SIDE):
        runs = [paused(case.scenario(), policy, view.control, _SLOTS, rng) for case in group]
        for simulations in zip(*runs, strict=False):
            observations = [view.look(each) for each in simulations]
            graph = view.graph(simulations, observations)
            if len(graph.x) < 2:  # too few for batch statistics
                continue
            pairs = zip(simulations, observations, strict=True)
            labels = np.vstack([labels_of(stage, *pair, gated=outputs > 1) for pair in pairs])
            y = torch.tensor(labels[:, :outputs], dtype=torch.float32, device=model.device)
            batches.append((graph, bounded(y)))
    return batches


def _importance(control: str, data: Any, output: Tensor, labels: Tensor) -> Tensor:
    """Return each node's share of the loss, as (nodes, 1).

    A scheduler's errors count most on the links that the teacher or the student might schedule.
    """
    importance = torch.ones_like(data.weight)
    if TUNING[control].nodes_compete:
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
