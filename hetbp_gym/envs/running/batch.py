"""A batch of episodes with their actions and rewards: the core of every environment."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry
from hetbp_gym.envs.running.by_flow import ByFlow, mark_step
from hetbp_gym.envs.running.episode import Episode
from hetbp_gym.envs.running.link_rewards import LinkRewards
from hetbp_gym.envs.running.setup import Setup
from hetbp_gym.envs.views.rows import DeviceView
from hetbp_gym.rewards import Step
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.data.layout import EXPOSURE, NOW, PHASES, TALLY_COLUMNS

METRICS = ("goodput", "delivery_ratio", "delay")
OWN, REFERENCE = range(2)  # indices in `tallies`: the agent's simulation, and the reference's


@entry
def collect(handle: Handle, tallies: Array, row: int, side: int) -> None:
    """Move a step's sums from the simulation into `tallies[row, side]`, and reset them.

    That array gets a row for each device, and their total in its last row.
    """
    tally = handle.state.ledger.tally
    for column in range(TALLY_COLUMNS):
        total = 0.0
        for device in range(len(tally)):
            tallies[row, side, device, column] = tally[device, column]
            total += tally[device, column]
            tally[device, column] = 0.0
        tallies[row, side, -1, column] = total
    mark_step(handle.state.ledger, handle.state.clock[NOW] // PHASES)


def _step_of(sums: Any, constants: Any, reference: Step | None) -> Step:
    step = Step._make((*sums[:EXPOSURE], *constants, reference))
    step.exposure, step.radiated = sums[EXPOSURE:]
    return step


class Batch:
    """Holds `size` episodes, and steps, observes and rewards them one at a time.

    `row` is an episode's index in the batch. `frames` are the buffers for one step's observations.
    """

    def __init__(self, setup: Setup, size: int) -> None:
        self.setup = setup
        self.episodes: list[Episode | None] = [None] * size
        self._described: list[LayeredGraph | None] = [None] * size
        self.constant_info = False
        self.observer: Any = setup.view.observer(size)
        devices = [setup.capacity.devices] * isinstance(setup.view, DeviceView)
        self.actions = np.zeros((size, *devices, setup.view.action_size), np.float32)
        # The last step's sums for each device, then their total in the last row.
        self.tallies = np.zeros((size, 2, setup.capacity.devices + 1, TALLY_COLUMNS))
        self.constants = np.ones((size, 3))  # the fields of `Step` that follow the sums
        self._links = setup.link_reward and LinkRewards(
            setup.link_reward, setup.view, self.actions.shape
        )

    def episode(self, row: int) -> Episode:
        """Return an episode, or raise `ResetNeeded` if none has been started."""
        episode = self.episodes[row]
        if episode is None:
            raise ResetNeeded("there is no episode yet; call reset() first")
        return episode

    def running(self, row: int) -> Episode:
        """Return an episode, or raise `ResetNeeded` if it has not started or has ended."""
        episode = self.episode(row)
        if episode.over:
            raise ResetNeeded("the episode has ended; call reset() before the next step")
        return episode

    def follow_graph(self, row: int) -> None:
        """Update the observer if the network has changed, or raise if it no longer fits."""
        episode = self.episode(row)
        if episode.simulation.graph is not self._described[row]:
            episode.check_fits()
            self.observer.describe(row, episode.simulation)
            self._described[row] = episode.simulation.graph

    def reset(self, row: int, episode: Episode, frames: Any) -> None:
        """Put `episode` in place `row`, and write its first observation to `frames`."""
        self.episodes[row] = episode
        if self._links:
            self._links.forget(row)  # a step that raised has left its offers behind
        self.constant_info = self.constant_info or self.setup.has_constant_info()
        scenario, graph = episode.simulation.scenario, episode.simulation.graph
        self.follow_graph(row)
        self.tallies[row] = 0.0
        self.constants[row] = (
            scenario.slots,
            max(1.0, sum(flow.expected_packets(scenario.slots) for flow in scenario.flows)),
            graph.num_devices * graph.mean_rate * graph.max_rate,
        )
        self.observe(row, frames)

    def take_over(self, episode: Episode) -> None:
        """Adopt an episode that ran outside a batch, discarding the sums of its past slots."""
        for simulation in filter(None, (episode.simulation, episode.twin)):
            collect(simulation.handle, self.tallies, 0, OWN)
        self.reset(0, episode, self.observer.new_frames())

    def step(self, row: int, frames: Any) -> None:
        """Apply `actions[row]`, collect the step's sums, and write the next observation."""
        episode = self.episode(row)
        self.follow_graph(row)  # an earlier step that raised may have changed the network
        episode.step(self.actions[row])
        self.follow_graph(row)
        collect(episode.simulation.handle, self.tallies, row, OWN)
        if episode.twin is not None:
            collect(episode.twin.handle, self.tallies, row, REFERENCE)
        self.observe(row, frames)

    def observe(self, row: int, frames: Any) -> None:
        """Write an episode's present observation to `frames`."""
        episode = self.episode(row)
        self.observer.write(frames, row, episode.simulation, episode.bias_due)

    def note_offers(self) -> None:
        """Prepare `link_rewards`, just before the running episodes are stepped."""
        if self._links:
            episodes = enumerate(map(self.episode, range(len(self.episodes))))
            self._links.before_step(
                {row: each.simulation for row, each in episodes if not each.over}
            )

    def link_rewards(self) -> Array | None:
        """Return the last step's link rewards in the shape of `actions`, if they are wanted.

        They can be read once. They are 0 after a reset.
        """
        return self._links.after_step() if self._links else None

    def reward(self, sums: Any, constants: Any, row: int | None, devices: int = 0) -> Any:
        """Build a `Step`, and return the reward function's value for it.

        `sums[side][column]` is a number or an array. `row` is None for the whole batch, and
        `devices` is the number of devices under a local reward.
        """
        reward, reference = self.setup.reward, None
        if reward.needs_reference:
            reference = _step_of(sums[REFERENCE], constants, None)
            reference._by_flow = self._by_flow, REFERENCE, row, devices
        step = _step_of(sums[OWN], constants, reference)
        step._by_flow = self._by_flow, OWN, row, devices
        value = reward(step)
        step._by_flow = None  # the episode will advance, so a later read would be wrong
        if reference is not None:
            reference._by_flow = None
        return value

    def _by_flow(self, side: int, row: int | None, devices: int) -> ByFlow:
        episodes = map(self.episode, range(len(self.episodes)))
        played: list[Any] = [each.twin if side else each.simulation for each in episodes]
        return ByFlow(played if row is None else played[row], devices)

    def team_reward(self, row: int) -> float:
        """Return one episode's reward for its last step."""
        sums, constants = self.tallies[row, :, -1].tolist(), self.constants[row].tolist()
        return float(self.reward(sums, constants, row))

    def device_rewards(self, row: int) -> Array:
        """Return each device's share of one episode's last reward, with shape (devices,)."""
        sums = self.tallies[row, :, :-1].transpose(0, 2, 1)
        return self.reward(sums, self.constants[row], row, self.setup.capacity.devices)

    def team_rewards(self) -> Array:
        """Return every episode's reward for its last step, with shape (size,)."""
        return self.reward(self.tallies[:, :, -1].transpose(1, 2, 0), self.constants.T, None)

    def unfinished(self) -> dict[str, float]:
        """Return the placeholders that `info` has for the measures before an episode's end."""
        return dict.fromkeys(METRICS, 0.0) if self.constant_info else {}

    def info(self, row: int) -> dict[str, Any]:
        """Return the number of slots completed, and the three measures if the episode is over."""
        episode = self.episode(row)
        if not episode.over:
            return {"slot": episode.simulation.slot, **self.unfinished()}
        result = episode.simulation.result()
        metrics = {name: getattr(result, name) for name in METRICS}
        return {"slot": result.slots, **metrics}
