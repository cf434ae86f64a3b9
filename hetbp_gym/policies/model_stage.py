"""`ModelStage`, which turns any function of an observation graph into a stage of a policy."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.features import bias, power
from hetbp_gym.features.catalogue import KNOWLEDGE, most_knowing
from hetbp_gym.features.stage_graph import StageGraph
from hetbp_gym.features.stage_specs import SPECS
from hetbp_gym.features.stage_view import ShownRows, StageView
from hetbp_gym.policies.mixing import ProbeSchedule, differ
from hetbp_gym.policies.policy import Adjuster, Policy
from hetbp_gym.sim.data.layout import NOW, PHASES, ROUTE, SWITCH
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.sim.driver.slot_state import SlotState, simulation_of
from hetbp_gym.sim.stages.slot import advance, preview_offers
from hetbp_gym.user_models.memory import Memories
from hetbp_gym.user_models.snapshots import SavedState
from hetbp_gym.user_models.torch_layers import refuse_cached_layers


class ModelStage(Adjuster):
    """A stage of a policy that is adjusted by a model of its observation graph.

    Each time that the stage runs, the model receives the `StageGraph` of `view`, and returns an
    output y for each node. Outputs of zero leave the stage unchanged. Otherwise:

    - `bias`: the link's length is multiplied by exp(y).
    - `modality`: the queue's biased backlog is lowered by y times the mean link rate, which draws
      packets to that radio.
    - `routing`: the commodity's pressure is multiplied by exp(y) while a link chooses its
      commodity.
    - `scheduler`: the offer's weight is multiplied by exp(y).
    - `joint`: the pressure of the pair of a link and a commodity is multiplied by exp(y).
    - `power`: the scheduled link sends at exp(min(y, 0)) times its full power.

    Three stages accept further columns of output:

    - `scheduler`: the weight is also multiplied by max(0, 1 + y₂), which can silence the link.
    - `bias`: a positive mean of y₂ over a subnode's links lengthens the virtual links into that
      subnode. For small commodities (`SlotState.is_small`), a link's length is also multiplied by
      exp(y₃).
    - `joint`: a link's weight is multiplied by exp(y₂), and a radio's share of a commodity's
      waiting packets by exp(y₃), each with the mean over the nodes concerned. The pressure is also
      multiplied by max(0, 1 + y₄), which can silence the pair.

    The manual's page "The graph that a model sees" gives the constants.

    `simulate_many` calls the model once for several episodes. It runs them one at a time instead
    if the model draws random numbers, if its output for one episode depends on the others, or if
    it has memory. A model with memory must have a method `reset()`. Each episode then gets its own
    copy of the model, and resets it first. A torch module runs in evaluation mode.

    Args:
        view: The stage to adjust, and the features and edges of its graph.
        model: A function of a `StageGraph` that returns finite numbers of shape (nodes,) or
            (nodes, outputs). It is not called for a graph without nodes.
        knows: What a device must know to run the model itself: "local", "flows" or "global". Pass
            "global" if it pools over the whole network. The stage's label is this or that of its
            features, whichever is more demanding.
        optional: For the power stage, whether a scenario without a link budget runs without the
            stage. Otherwise such a scenario is refused. `True` lets one policy run on every task.

    Raises:
        ValueError: If `model` cannot be called, or has a PyG module with `cached=True`. During an
            episode, if an output has the wrong shape or is not finite.

    Example:
        >>> view = hb.StageView("scheduler", features=["progress"])
        >>> stage = hb.ModelStage(view, lambda graph: 2.0 * graph.x[:, 0])
        >>> policy = stage.policy()
        >>> policy.knows
        'local'
        >>> result = hb.simulate(hb.random_scenario(10, slots=50), policy)
    """

    batched = True  # one call for several episodes is faster than a call for each

    def __init__(
        self,
        view: StageView,
        model: Callable[[StageGraph], Any],
        knows: str = "local",
        *,
        optional: bool = False,
    ) -> None:
        checks.of_type("view", view, StageView)
        if not callable(model):
            raise ValueError(f"the model must be a function of a StageGraph, not {model!r:.60}")
        refuse_cached_layers(model)
        self.view, self.model, self.control = view, model, view.control
        self.knows = most_knowing([view.knows, checks.one_of("label", knows, KNOWLEDGE)])
        self.steers = SPECS[view.control].model_steers
        checks.of_type("optional", optional, bool)
        if optional:
            if view.control != "power":
                raise ValueError(f"only a power stage can be optional, not the {view.control}")
            self.optional, self.batched = True, False  # a batch may mix both kinds of scenario

    def policy(self) -> Policy:
        """Return the reference policy with this stage in place of its own."""
        stages: dict[str, Any] = {self.control: self}
        return Policy(**stages)

    def outputs(self, state: SlotState) -> Array:
        """Run the model on a state's graph, without applying its outputs.

        Args:
            state: The state of the current slot.

        Returns:
            The model's outputs for the nodes of `view(state)`, of shape (nodes, outputs).
        """
        return self._decide_one(simulation_of(state))[1].T

    def single_output(self, simulation: Simulation) -> tuple[ShownRows, Array]:
        """Run the model, and reduce its outputs to one for each node, as an action has.

        For the scheduler, the logarithm of max(1 + y₂, 10⁻³⁰) is added to y, which has the same
        effect on the weight. For other stages, only the first output is kept. This method is meant
        for the package's own trainers.

        Args:
            simulation: The running episode, paused before the stage.

        Returns:
            The nodes, as `StageView.look` gives them, and an output for each of the stage's nodes,
            including those that `per_device` leaves out.
        """
        sight, outputs = self._decide_one(simulation)
        outputs = self.view.for_all_rows(simulation, sight, outputs)
        if self.control != "scheduler" or len(outputs) == 1:
            return sight, outputs[0]
        return sight, outputs[0] + np.log(np.maximum(1 + outputs[1], 1e-30))

    def __call__(self, state: SlotState) -> Any:
        """Return the stage's decision, in the form that `Policy` asks of a stage in Python.

        Args:
            state: The state of the current slot.
        """
        simulation = simulation_of(state)
        sight, outputs = self._decide_one(simulation)
        if self.view.per_commodity:
            return bias.table_of(simulation, outputs)
        if self.control == "bias":
            return bias.weights_of(simulation.graph, outputs)
        if self.control == "joint":
            return _factors(simulation, sight, outputs)
        if self.control == "power":
            return power.decibels_of(simulation.graph.num_links, sight.whole, outputs)
        rehearsal = simulation.rehearsal()
        self.view.steer(rehearsal, sight, outputs)
        if self.control == "modality":
            return _moves(rehearsal)
        if self.control == "routing":
            preview_offers(rehearsal.handle)
        rehearsal.state.clock[NOW] = rehearsal.slot * PHASES + ROUTE + 1  # routing is complete
        after = SlotState(rehearsal)
        if self.control == "routing":
            return after.commodity, after.offer, after.weight
        return after.lgs(after.weight)

    def decide(self, simulations: Sequence[Simulation], sights: Sequence[ShownRows]) -> list[Array]:
        """Call the model once for each episode.

        This method is meant for the package's own environments and trainers.

        Args:
            simulations: The running episodes.
            sights: What `StageView.look` returned for each of them.

        Returns:
            For each episode, a float32 array of shape (outputs, nodes).
        """
        return [
            self._of_graph(each.memories, [each], self.view.graph([each], [sight]))
            for each, sight in zip(simulations, sights, strict=True)
        ]

    def _decide_together(
        self, simulations: Sequence[Simulation], sights: Sequence[ShownRows], probes: ProbeSchedule
    ) -> list[Array] | None:
        """Return what `decide` returns, from one call of the model on the joined graph.

        Return `None` if the model has memory, or if a probe shows that it mixes the episodes.
        """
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
        """Return the model's checked outputs for the graph, of shape (outputs, nodes)."""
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
        """Run the model and apply its outputs. The simulator calls this before the stage runs.

        Args:
            simulation: The running episode, which is changed in place.
        """
        self.view.steer(simulation, *self._decide_one(simulation))


def check_output_shape(control: str, shape: tuple[int, ...], rows: int) -> None:
    """Raise a `ValueError` unless the stage accepts this shape of output for `rows` nodes."""
    if shape in ((rows,), (rows, 1)):
        return
    allowed = [(rows,), *((rows, columns + 1) for columns in range(SPECS[control].outputs))]
    if shape not in allowed and (shape, rows) != ((), 1):  # squeeze() makes a scalar of one node
        raise ValueError(
            f"the {control} model's output must have one value for each of the {rows} nodes: "
            f"the shape {' or '.join(map(str, allowed))}, not {shape}"
        )


def _factors(simulation: Simulation, sight: ShownRows, outputs: Array) -> tuple[Array, ...]:
    """Return joint control's factors on the pressures, link weights and radios' shares."""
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
    """Return the modality stage's decision as the arrays `(inject, switch)`.

    The kernel records only the net change of each queue. Its choices depend on the queues before
    any move, so the moves can be recovered by running it for the new packets, and then once for the
    packets of each layer alone. `rehearsal` is a scratch copy of the episode.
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
