"""The default view: every link, subnode and queue, in arrays padded to fixed shapes."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.envs.views import actions
from hetbp_gym.envs.views.base import View
from hetbp_gym.envs.views.capacity import Capacity
from hetbp_gym.envs.views.padded_features import observe
from hetbp_gym.envs.views.padded_layout import Frames, Topologies, observation_space
from hetbp_gym.features.stage_view import ShownRows
from hetbp_gym.sim.data.layout import PHASES, ROUTE
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.stages.slot import preview_offers


class PaddedObserver(Topologies):
    """Builds the padded observations of a batch of episodes."""

    def write(self, frames: Frames, row: int, simulation: Simulation, bias_due: bool) -> None:
        """Write one episode's features, previewing its offers if routing has not yet run."""
        if simulation.position % PHASES <= ROUTE:
            preview_offers(simulation.handle)
        observe(simulation.handle, self.fixed, frames, row, bias_due)


class PaddedView(View):
    """The view whose action has an entry for each link or queue, for one or more stages."""

    knows = "flows"  # a subnode shows the rates of the flows that start there, even before they do

    def __init__(self, controls: tuple[str, ...], capacity: Capacity, structure: bool) -> None:
        self.capacity = capacity
        queues = capacity.subnodes * capacity.commodities
        self.action_slices = actions.action_slices(controls, capacity.links, queues)
        self.offsets = actions.offsets_of(self.action_slices, capacity)
        self.action_size = self.action_slices[controls[-1]].stop
        sees_queues = not {"modality", "routing", "joint"}.isdisjoint(controls)
        self.observation_space = self._boxes = observation_space(capacity, sees_queues, structure)

    def observer(self, size: int) -> PaddedObserver:
        """Return an observer with padded arrays for `size` episodes."""
        return PaddedObserver(self._boxes, self.capacity, size)

    def act(self, simulation: Simulation, action: Array, bias_due: bool) -> None:
        """Store the action's factors in the simulation, where the stages will read them."""
        actions.steer(simulation.handle, action, self.offsets, simulation.graph.mean_rate)
        if bias_due:
            part = action[self.action_slices["bias"]]
            simulation.bias_scale = actions.bias_scale(part[: simulation.graph.num_links])

    def link_entries(self, simulation: Simulation) -> tuple[Array, Array]:
        """Return the links with an offer, once for each controlled stage, and their entries."""
        offers = simulation.state.offers
        links = offers.link[: offers.size[0]]
        entries = [part.start + links for part in self.action_slices.values()]
        return np.tile(links, len(entries)), np.concatenate(entries)

    def action_for(self, simulation: Simulation, control: str, sight: ShownRows, y: Array) -> Array:
        """Invert the action's formula, so that it has the effect of the outputs `y`."""
        if control == "joint":
            raise ValueError(
                "a padded action has no entry for each pair of a link and a commodity; "
                "use view='graph'"
            )
        action, rows = np.zeros(self.action_size, np.float32), sight.whole
        queue = rows.ends[0] * self.capacity.commodities + rows.commodity
        if control == "bias":
            values = y / np.log(actions.BIAS_RANGE)
        elif control == "power":
            values = y / actions.OUTPUT_RANGE
        else:
            values = y / (1 + np.abs(y)) if control == "modality" else np.tanh(y / 2)
        action[self.action_slices[control]][np.where(rows.link < 0, queue, rows.link)] = values
        return action.clip(-1, 1)
