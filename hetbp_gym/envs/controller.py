"""A model that was trained on an environment's observations, as a `Policy`."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.envs.actions import STEERED
from hetbp_gym.envs.agent_layouts import LocalLayout
from hetbp_gym.envs.episode import Episode
from hetbp_gym.envs.stage_views import DeviceView
from hetbp_gym.envs.task import Task
from hetbp_gym.envs.view import Observer
from hetbp_gym.envs.wrapping import unwrap
from hetbp_gym.features.catalogue import most_knowing
from hetbp_gym.policies.policy import Controller, Policy
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.driver.simulation import Simulation


def as_policy(model: Any, env: Any) -> Policy:
    """The `Policy` that plays as `model` does in `env`, for `simulate` and `evaluate`.

    model   a Stable-Baselines3 model, a torch module, or a function from observation to action.
            For a PettingZoo environment it gets all devices' observations, as (devices, width)
    env     any face of the environment. Wrappers that transform observations or actions,
            and `VecNormalize`, are kept

    With `view="compact"`, the policy runs on networks of any size. Otherwise they must fit `env`.
    """
    task, by_device, before, after = unwrap(env)
    model = getattr(model, "policy", model) if hasattr(model, "predict") else model
    first = task.controls[0]
    if hasattr(model, "to_policy") and getattr(task.policy, first) == getattr(Policy(), first):
        (control,) = task.controls
        return replace(task.policy, **{control: getattr(model.to_policy(), control)})
    if not callable(model) and not hasattr(model, "predict"):
        raise ValueError(
            f"the model must be a function of an observation or have predict(), not {model!r:.60}"
        )
    controller: Any = _ModelController(task, by_device, (*before, _Caller(model), *after))
    return replace(task.policy, **dict.fromkeys(task.controls, controller))


@dataclass(frozen=True)
class _Caller:
    model: Any

    def __call__(self, observation: Any) -> Any:
        if hasattr(self.model, "predict"):
            return self.model.predict(observation, deterministic=True)[0]
        torch = sys.modules.get("torch")
        if torch is None:
            return self.model(observation)
        if isinstance(self.model, torch.nn.Module):
            device = next((each.device for each in self.model.parameters()), None)
            if isinstance(observation, dict):
                observation = {k: torch.as_tensor(v, device=device) for k, v in observation.items()}
            else:
                observation = torch.as_tensor(observation, device=device)
        with torch.no_grad():
            action = self.model(observation)
        return action.cpu().numpy() if isinstance(action, torch.Tensor) else action


@dataclass
class _Seat:
    """What the model has in one episode."""

    episode: Episode
    observer: Observer
    layout: LocalLayout | None
    action: Array
    graph: LayeredGraph | None = None
    next_slot: int = 0  # in which the model is asked again


class _ModelController(Controller):
    def __init__(self, task: Task, by_device: bool, steps: tuple[Callable[[Any], Any], ...]):
        self.task, self.by_device, self.steps = task, by_device, steps
        self.controls, self.base = task.controls, task.policy
        self.steers = tuple(STEERED[name] for name in task.controls if name in STEERED)
        # One model for the whole network can tie any link to any other.
        self.knows = most_knowing([task.view.knows if by_device else "global", self.base.knows])

    def wake(self, simulation: Simulation) -> int:
        task, start = self.task, simulation.slot * PHASES
        seat = simulation.controller_memo = simulation.controller_memo or self._seat(simulation)
        episode = seat.episode
        if simulation.position < (due := episode.decision_position(start)):
            return due
        if simulation.slot >= seat.next_slot:
            self._ask(seat, simulation)
            seat.next_slot = simulation.slot + episode.stride
        episode.act(seat.action)
        return start + PHASES if task.repeats_actions else seat.next_slot * PHASES

    def _seat(self, simulation: Simulation) -> _Seat:
        task, view = self.task, self.task.view
        simulation.scenario = task.prepared(simulation.scenario)
        shape: tuple[int, ...] = (view.action_size,)
        if isinstance(view, DeviceView):
            shape = (simulation.graph.num_devices, *shape)
        layout = LocalLayout(task) if self.by_device and not view.size_free else None
        return _Seat(
            Episode(task, simulation), view.observer(1), layout, np.zeros(shape, np.float32)
        )

    def _ask(self, seat: _Seat, simulation: Simulation) -> None:
        task, layout = self.task, seat.layout
        if seat.graph is not simulation.graph:
            self._check_fits(seat.episode)
            seat.observer.describe(0, simulation)
            seat.graph = simulation.graph
        frames = seat.observer.new_frames()
        seat.observer.write(frames, 0, simulation, seat.episode.bias_due)
        if layout is not None:
            layout.follow(simulation.graph)
        value = seat.observer.assemble(frames, 0) if layout is None else layout.split(frames)
        for step in self.steps:
            value = step(value)
        if layout is None:
            task.store(value, seat.action)
        else:
            local = np.empty((simulation.graph.num_devices, layout.action_size), np.float32)
            task.store(value, local)
            layout.join(local, seat.action)

    def _check_fits(self, episode: Episode) -> None:
        if self.task.view.size_free:
            return
        try:
            episode.check_fits()
        except ValueError as error:
            raise ValueError(
                f"the network is too large for the environment given to as_policy: {error}. "
                "A model trained with view='compact' runs at any size"
            ) from None
