"""Any function of a stage's graph, as that stage."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.features import bias
from hetbp_gym.features.catalogue import KNOWLEDGE, most_knowing
from hetbp_gym.features.stage_graph import StageGraph
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.features.stage_view import ShownRows, StageView
from hetbp_gym.policies.mixing import ProbeSchedule, differ
from hetbp_gym.policies.policy import Adjuster, Policy
from hetbp_gym.sim.data.layout import NOW, PHASES, ROUTE, SWITCH
from hetbp_gym.sim.driver.memory import Memories
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.slot_state import SlotState, simulation_of
from hetbp_gym.sim.driver.snapshots import SavedState
from hetbp_gym.sim.driver.torch_layers import refuse_cached_layers
from hetbp_gym.sim.stages.slot import advance, preview_offers


class ModelStage(Adjuster):
    """A stage for a `Policy`: `model` gets the `StageGraph` of `view`, and returns (rows,) outputs.

    | stage     | effect of y; 0 is the paper's stage | a second column y₂, if there is one       |
    |-----------|-------------------------------------|-------------------------------------------|
    | bias      | the link's weight δ × e^y           | adds to the weight of switching to it     |
    | modality  | Stage V sees the U lower by r̄ · y   |                                           |
    | routing   | the commodity's pressure × e^y      |                                           |
    | scheduler | the link's weight × e^y             | and × max(0, 1 + y₂), which can silence it |

    Under joint control, a pair's pressure is × e^y. Its link's weight is × e^y₂, and its radio's
    share of the commodity's waiting packets × e^y₃, each by the mean over the rows concerned.
    With a fourth column, the pressure is also × max(0, 1 + y₄), which can silence the pair.

    A bias may have a third column y₃: for small commodities (`SlotState.is_small`), δ × e^(y + y₃).
    If its view is `per_commodity`, each commodity has its own weights and shortest paths.

    Its label is that of its features. Give `knows` if the model itself sees more, as by pooling
    over the whole network. A model with a method `reset()` has memory: each episode gets its own
    copy, resets it, and shows it that episode's rows alone. A model also sees one episode at a
    time if it draws random numbers, or if its output for an episode depends on the others in a
    batch. Its torch layers run in evaluation mode.
    """

    batched = True  # it gains from one call for several episodes

    def __init__(
        self, view: StageView, model: Callable[[StageGraph], Any], knows: str = "local"
    ) -> None:
        checks.of_type("view", view, StageView)
        if not callable(model):
            raise ValueError(f"the model must be a function of a StageGraph, not {model!r:.60}")
        refuse_cached_layers(model)
        self.view, self.model, self.control = view, model, view.control
        self.knows = most_knowing([view.knows, checks.one_of("label", knows, KNOWLEDGE)])
        spec = SPECS[view.control]
        self.steers = () if spec.on_links else spec.steers  # offers are weighed in place

    def policy(self) -> Policy:
        """The paper's policy with this stage in its place."""
        stages: dict[str, Any] = {self.control: self}
        return Policy(**stages)

    def outputs(self, state: SlotState) -> Array:
        """(rows, outputs) what the model makes of `view(state)`."""
        return self._decide_one(simulation_of(state))[1].T

    def single_output(self, simulation: Simulation) -> tuple[ShownRows, Array]:
        """For all the stage's rows, the first output with the scheduler's second folded in."""
        sight, outputs = self._decide_one(simulation)
        outputs = self.view.for_all_rows(simulation, sight, outputs)
        if self.control != "scheduler" or len(outputs) == 1:
            return sight, outputs[0]
        return sight, outputs[0] + np.log(np.maximum(1 + outputs[1], 1e-30))

    def __call__(self, state: SlotState) -> Any:
        """The stage's result, in the form that any stage written in Python gives it."""
        simulation = simulation_of(state)
        sight, outputs = self._decide_one(simulation)
        if self.view.per_commodity:
            return bias.table_of(simulation, outputs)
        if self.control == "bias":
            return bias.weights_of(simulation.graph, outputs)
        if self.control == "joint":
            return _factors(simulation, sight, outputs)
        rehearsal = simulation.rehearsal()
        self.view.steer(rehearsal, sight, outputs)
        if self.control == "modality":
            return _moves(rehearsal)
        if self.control == "routing":
            preview_offers(rehearsal.handle)
        rehearsal.state.clock[NOW] = rehearsal.slot * PHASES + ROUTE + 1  # the offers now stand
        after = SlotState(rehearsal)
        if self.control == "routing":
            return after.commodity, after.offer, after.weight
        return after.lgs(after.weight)

    def decide(self, simulations: Sequence[Simulation], sights: Sequence[ShownRows]) -> list[Array]:
        """Each episode's (outputs, rows), from a call of the model for that episode alone."""
        return [
            self._of_graph(each.memories, [each], self.view.graph([each], [sight]))
            for each, sight in zip(simulations, sights, strict=True)
        ]

    def _decide_together(
        self, simulations: Sequence[Simulation], sights: Sequence[ShownRows], probes: ProbeSchedule
    ) -> list[Array] | None:
        """As `decide`, from one call. None if the model has memory or mixes the episodes."""
        memories, graph = simulations[0].memories, self.view.graph(simulations, sights)
        # These are copied before the call, since a model may change its input in place.
        probed = {index: graph.episode(index) for index in probes.episodes(graph.ptr)}
        joined = self._of_graph(memories, simulations, graph)
        outputs = [joined[:, start:stop].copy() for start, stop in pairwise(graph.ptr.tolist())]
        for index, own in probed.items():
            saved = SavedState(memories.own(self.model))
            alone = self._of_graph(memories, [simulations[index]], own)
            mixes = differ(outputs[index], alone)
            saved.restore()
            if mixes:
                return None
        return None if memories.remembers(self.model) else outputs

    def _of_graph(
        self, memories: Memories, simulations: Sequence[Simulation], graph: StageGraph
    ) -> Array:
        """(outputs, rows) for the graph of `simulations`."""
        result = self._result(memories, simulations, graph) if len(graph.x) else np.zeros(0)
        return np.ascontiguousarray(self._checked(result, len(graph.x)))

    def _result(
        self, memories: Memories, simulations: Sequence[Simulation], graph: StageGraph
    ) -> Any:
        return memories.call(self.model, lambda model: model(graph), evaluating=True)

    def _decide_one(self, simulation: Simulation) -> tuple[ShownRows, Array]:
        sight = self.view.look(simulation)
        return sight, self.decide([simulation], [sight])[0]

    def _checked(self, result: object, rows: int) -> Array:
        name = f"the {self.control} model's output"
        outputs = checks.finite_array(name, result)
        check_output_shape(self.control, outputs.shape, rows)
        outputs = outputs.reshape(1, rows) if outputs.ndim < 2 else outputs.T
        if outputs.dtype != np.float32:
            return outputs.astype(float).clip(-1e30, 1e30).astype(np.float32)
        return outputs if outputs.flags.writeable else outputs.copy()

    def adjust(self, simulation: Simulation) -> None:
        self.view.steer(simulation, *self._decide_one(simulation))


def check_output_shape(control: str, shape: tuple[int, ...], rows: int) -> None:
    if shape in ((rows,), (rows, 1)):
        return
    allowed = [(rows,), *((rows, columns + 1) for columns in range(SPECS[control].outputs))]
    if shape not in allowed and (shape, rows) != ((), 1):  # which squeeze() makes of one row
        raise ValueError(
            f"the {control} model's output must have one value for each of the {rows} rows: "
            f"the shape {' or '.join(map(str, allowed))}, not {shape}"
        )


def _factors(simulation: Simulation, sight: ShownRows, outputs: Array) -> tuple[Array, ...]:
    """On the pressures, the weights and the shares of joint control."""
    graph, rows, commodities = simulation.graph, sight.rows, len(simulation.scenario.destinations)
    groups = (
        (rows.link * commodities + rows.commodity, (graph.num_links, commodities)),
        (rows.link, (graph.num_links,)),
        (
            rows.ends[0] * commodities + rows.commodity,
            (graph.num_devices, graph.num_layers, commodities),
        ),
    )
    factors = []
    for index, (group, shape) in enumerate(groups):
        y, size = outputs[index] if index < len(outputs) else 0.0 * group, math.prod(shape)
        means = np.bincount(group, y, size) / np.bincount(group, minlength=size).clip(1)
        factors.append(np.exp(means.clip(-30, 30)).reshape(shape))
    if len(outputs) > 3:
        factors[0][rows.link, rows.commodity] *= np.maximum(1 + outputs[3], 0)
    return tuple(factors)


def _moves(rehearsal: Simulation) -> tuple[Array, Array]:
    """(inject, switch) of Stage V.

    The kernel keeps only the net change. Its choices rest on the queues before any move, so it is
    run for the new packets, and then once for the packets of each layer alone.
    """
    state, before = rehearsal.state, SlotState(rehearsal)
    backlog, layers = before.backlog, rehearsal.graph.num_layers
    queues, arrivals = state.queues, state.traffic.arrivals.copy()
    saved = [(array, array.copy()) for array in (queues.backlog, queues.biased, queues.waiting)]
    by_device, position = queues.backlog.reshape(backlog.shape), rehearsal.slot * PHASES + SWITCH

    def run_stage() -> None:
        state.clock[NOW] = position
        advance(rehearsal.handle, position + 1)

    run_stage()
    inject, flows = np.zeros(queues.backlog.shape, np.int64), np.flatnonzero(arrivals)
    places = state.scratch.injection[flows], state.traffic.commodity[flows]
    np.add.at(inject, places, arrivals[flows])
    switch = np.zeros((len(backlog), layers, *backlog.shape[1:]), np.int64)
    for origin in range(layers):
        for array, values in saved:
            array[:] = values
        by_device[:, np.arange(layers) != origin] = 0
        run_stage()
        switch[:, origin] = by_device
        switch[:, origin, origin] = 0
    return inject.reshape(backlog.shape), switch
