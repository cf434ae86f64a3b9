"""Turning a model that was trained on an environment's observations into a `Policy`."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from hetbp_gym.envs.one_episode import standing_in
from hetbp_gym.envs.replay.wrapping import Unwrapped, as_tensors, unwrap, with_batch_axis
from hetbp_gym.envs.running.episode import Episode
from hetbp_gym.envs.views.agent_layouts import LocalLayout
from hetbp_gym.envs.views.graph import GraphView
from hetbp_gym.envs.views.rows import DeviceView
from hetbp_gym.features.catalogue import most_knowing
from hetbp_gym.features.stage_specs import steered_by
from hetbp_gym.policies.policy import Controller, Policy
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import PHASES
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.user_models.snapshots import SavedState, is_module
from hetbp_gym.user_models.torch_layers import refuse_cached_layers

_SHAPE_ERRORS = (RuntimeError, ValueError, IndexError, AssertionError)  # as torch's layers raise


def as_policy(model: Any, env: Any, *, ignore: Sequence[type] = ()) -> Policy:
    """Turn a model that acts in an environment into a `Policy`, for `simulate` and `evaluate`.

    The policy makes exactly the decisions that the model makes in `env`. Under the compact view it
    runs on networks of any size. Otherwise a network must fit the spaces of `env`.

    Each episode has its own state of a recurrent model. A model with a method `reset()` is copied
    for each episode, and the copy's `reset()` is called first.

    Args:
        model: A Stable-Baselines3 model, a torch module, or a function from an observation to an
            action. A torch module runs in evaluation mode without gradients, and gets the
            observation as tensors, with a batch axis of size 1 if it fails without one. For a
            PettingZoo environment, the model gets all the devices' observations as one array of
            shape (devices, width).
        env: The environment, of any of the four interfaces, with the environment wrappers that
            the model was trained with. The policy reproduces those that transform observations
            or actions.
        ignore: Classes of environment wrappers that you know to change neither observations nor
            actions.

    Returns:
        The environment's policy, with the model in charge of the controlled stages.

    Raises:
        ValueError: If an environment wrapper cannot be reproduced. The message names it.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("HetMuNet-v0", num_devices=20, slots=200)
        >>> progress = hb.LINK_FEATURES.index("progress")
        >>> policy = hb.as_policy(lambda observation: observation["links"][:, progress] / 2, env)
        >>> scenario = hb.random_scenario(20, seed=1, slots=200)
        >>> print(f"{hb.simulate(scenario, policy).delay:.2f} {hb.simulate(scenario).delay:.2f}")
        4.49 5.60
    """
    if not isinstance(ignore, list | tuple) or not all(isinstance(each, type) for each in ignore):
        raise ValueError(f"ignore must be a list of wrappers' classes, not {ignore!r:.60}")
    found = unwrap(env, (*ignore,))
    setup, first = found.setup, found.setup.controls[0]
    model = getattr(model, "policy", model) if hasattr(model, "predict") else model
    steps = (*found.observation_steps, *found.action_steps)
    unwrapped = all(type(getattr(step, "wrapper", None)).__name__ == "ClipAction" for step in steps)
    as_a_stage = unwrapped and (first == "bias" or (setup.slots_per_step or 1) == 1)
    papers = getattr(setup.policy, first) in (getattr(Policy(), first), "greedy")
    if hasattr(model, "to_policy") and as_a_stage and papers:
        return replace(setup.policy, **{first: getattr(model.to_policy(), first)})
    if not callable(model) and not hasattr(model, "predict"):
        raise ValueError(
            f"the model must be a function of an observation or have predict(), not {model!r:.60}"
        )
    if isinstance(setup.view, GraphView):
        refuse_cached_layers(model)
    controller: Any = _ModelController(model, found)
    return replace(setup.policy, **dict.fromkeys(setup.controls, controller))


class _ModelController(Controller):
    """Stands in a `Policy` for every stage that the model controls."""

    def __init__(self, model: Any, found: Unwrapped):
        self.model, self.found, setup = model, found, found.setup
        self.controls, self.base, self.steers = (
            setup.controls,
            setup.policy,
            steered_by(setup.controls),
        )
        # A model that sees the whole network can base any decision on any part of it.
        self.knows = most_knowing(
            [setup.view.knows if found.by_device else "global", self.base.knows]
        )

    def player(self) -> "_Player":
        """Return a new runner of the model, for one episode."""
        return _Player(self.model, self.found)


def _call(model: Any, observation: Any, batch_axis: bool = False) -> Any:
    """Call a function or a torch module on an observation, and return its action for NumPy."""
    torch = sys.modules.get("torch")
    if torch is None:
        return model(observation)
    if isinstance(model, torch.nn.Module):
        observation = as_tensors(observation, next((p.device for p in model.parameters()), None))
    with torch.no_grad():
        action = model(with_batch_axis(observation) if batch_axis else observation)
    action = action.cpu().numpy() if isinstance(action, torch.Tensor) else action
    return action[0] if batch_axis and np.shape(action)[:1] == (1,) else action


class _Player:
    """Runs the model in one episode, building the observations that its environment would."""

    episode: Episode

    def __init__(self, model: Any, found: Unwrapped) -> None:
        self.model, self.setup = model, found.setup
        self.before, self.after = (
            [step.for_an_episode() if hasattr(step, "for_an_episode") else step for step in steps]
            for steps in (found.observation_steps, found.action_steps)
        )
        self.observer = self.setup.view.observer(1)
        by_links = found.by_device and not self.setup.view.size_free
        self.layout = LocalLayout(self.setup) if by_links else None
        self.graph: LayeredGraph | None = None
        self.next_slot = 0  # in which the model is asked again
        self.recurrent_state: Any = None
        self.batch_axis: bool | None = None  # whether a module needs one; known after a call

    def __call__(self, simulation: Simulation) -> int:
        """Act if a decision is due, and return the position at which to be called again."""
        if not hasattr(self, "episode"):
            self._start(simulation)
        start = simulation.slot * PHASES
        if simulation.position < (due := self.episode.decision_position(start)):
            return due
        if simulation.slot >= self.next_slot:
            self._ask(simulation)
            self.next_slot = simulation.slot + self.episode.stride
        self.episode.act(self.action)
        return start + PHASES if self.setup.repeats_actions else self.next_slot * PHASES

    def _start(self, simulation: Simulation) -> None:
        view = self.setup.view
        simulation.scenario = self.setup.prepared(simulation.scenario)
        devices = (simulation.graph.num_devices,) if isinstance(view, DeviceView) else ()
        self.action = np.zeros((*devices, view.action_size), np.float32)
        self.generator = seeding.np_random(simulation.scenario.seed)[0]
        self.episode = Episode(self.setup, simulation)

    def _ask(self, simulation: Simulation) -> None:
        """Observe, pass through the environment wrappers and the model, and store the action."""
        setup, layout, observer = self.setup, self.layout, self.observer
        if self.graph is not simulation.graph:
            self._check_fits()
            observer.describe(0, simulation)
            self.graph = simulation.graph
        frames = observer.new_frames()
        observer.write(frames, 0, simulation, self.episode.bias_due)
        if layout is not None:
            layout.follow(simulation.graph)
        value = observer.assemble(frames, 0) if layout is None else layout.split(frames)
        with standing_in(self.episode, self.generator), simulation.memories.draws:
            for step in (*self.before, partial(self._decide, simulation), *self.after):
                value = step(value)
        if layout is None:
            setup.store(value, self.action)
        else:
            local = np.empty((simulation.graph.num_devices, layout.action_size), np.float32)
            setup.store(value, local)
            layout.join(local, self.action)

    def _decide(self, simulation: Simulation, observation: Any) -> Any:
        run = partial(self._forward, observation)
        if hasattr(self.model, "predict"):
            run = partial(self._predict, observation, self.recurrent_state)
        return simulation.memories.call(self.model, run, evaluating=True)

    def _forward(self, observation: Any, model: Any) -> Any:
        """Call the model. The first call finds out whether a torch module needs a batch axis."""
        if self.batch_axis is not None or not is_module(model):
            return _call(model, observation, bool(self.batch_axis))
        saved = SavedState(model)
        try:
            action, self.batch_axis = _call(model, observation), False
        except _SHAPE_ERRORS as error:
            saved.restore()
            try:
                action, self.batch_axis = _call(model, observation, batch_axis=True), True
            except _SHAPE_ERRORS as second:
                error.add_note(f"With a batch axis on the observation, it fails too: {second}")
                raise error from None
        return action

    def _predict(self, observation: Any, state: Any, model: Any) -> Any:
        carried = {} if state is None else {"state": state}
        action, self.recurrent_state = model.predict(observation, deterministic=True, **carried)
        return action

    def _check_fits(self) -> None:
        if self.setup.view.size_free:
            return
        try:
            self.episode.check_fits()
        except ValueError as error:
            raise ValueError(
                f"the network is too large for the environment given to as_policy: {error}. "
                "A model trained with view='compact' runs at any size"
            ) from None
