"""The interface that every view implements, and the decoding of discrete actions."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.views.actions import store_action
from hetbp_gym.features.stage_view import ShownRows, StageView
from hetbp_gym.sim.driver.simulation import Simulation

# What each choice of a `MultiDiscrete` entry stands for.
LEVELS = np.array([0.0, 0.25, -0.25, 1.0, -1.0], np.float32)


class Observer(Protocol):
    """Builds the observations of a batch of episodes, in which `row` is an episode's index.

    The *frames* are the buffers for one step. They are new at each step, so that observations
    never share memory.
    """

    def new_frames(self) -> Any:
        """Return empty buffers for the observations of one step."""

    def describe(self, row: int, simulation: Simulation) -> None:
        """Record the parts of an episode's observation that change only with its network."""

    def write(self, frames: Any, row: int, simulation: Simulation, bias_due: bool) -> None:
        """Write the present state of one episode into `frames`."""

    def assemble(self, frames: Any, rows: int | slice) -> Any:
        """Return the observation of one episode, or the stacked observations of a slice of them."""


class View(ABC):
    """A layout of observations, with the meaning of the actions that go with it."""

    observation_space: spaces.Space
    action_size: int
    action_slices: dict[str, slice]
    knows: str  # "local", "flows" or "global": what a device must know to have this observation
    stage: StageView | None = None
    size_free = False  # its spaces fit any network
    acts_in_each_slot = False  # an action that is held must be applied again

    @abstractmethod
    def observer(self, size: int) -> Observer:
        """Return an observer for a batch of `size` episodes."""

    @abstractmethod
    def act(self, simulation: Simulation, action: Array, bias_due: bool) -> None:
        """Apply a continuous action. Its bias part is used only if `bias_due`."""

    @abstractmethod
    def action_for(self, simulation: Simulation, control: str, sight: ShownRows, y: Array) -> Array:
        """Return the action closest to the outputs `y`, one for each node of `sight.whole`."""

    def link_entries(self, simulation: Simulation) -> tuple[Array, Array]:
        """Return the links with an offer that have an entry in the action, and those entries."""
        raise NotImplementedError

    def action_space(self, discrete: bool, size: int | None = None) -> spaces.Space:
        """Return the space of actions with `size` entries, by default `action_size`."""
        size = size or self.action_size
        if not discrete:
            return spaces.Box(-1.0, 1.0, (size,), np.float32)
        if self.size_free:
            return spaces.Discrete(2 * size + 1)
        return spaces.MultiDiscrete(np.full(size, len(LEVELS)))

    def store(self, action: object, discrete: bool, buffer: Array) -> None:
        """Check one or more actions, and write them to the float32 `buffer` as continuous ones."""
        if not discrete:
            store_action(action, buffer)
        elif self.size_free:
            most = 2 * self.action_size
            array = checks.numeric_array("the action", action)
            if array.shape == (*buffer.shape[:-1], 1):
                array = array[..., 0]
            choice = checks.whole_array("the action", array, buffer.shape[:-1], 0, most)[..., None]
            raised = 2 * np.arange(self.action_size) + 1
            buffer[...] = 0.5 * (choice == raised) - 0.5 * (choice == raised + 1)
        else:
            last = len(LEVELS) - 1
            buffer[...] = LEVELS[checks.whole_array("the action", action, buffer.shape, 0, last)]
