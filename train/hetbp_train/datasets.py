"""`dataset`: a teacher's decisions as PyTorch Geometric data, for a training loop of your own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import OUTPUT_RANGE, ShownRows, Simulation, as_scenario, pyg
from hetbp_train.progress import track
from hetbp_train.sampling import paused
from hetbp_train.specs import loaded_policy


def dataset(
    teacher: str | hb.Policy,
    view: hb.StageView,
    scenarios: Sequence[hb.Scenario],
    *,
    slots: int = 16,
    seed: int = 0,
) -> list[Any]:
    """Record a teacher's decisions as labelled PyTorch Geometric graphs, for supervised learning.

    The teacher runs one episode of each scenario. In a sample of the slots, the observation graph
    of `view` is recorded, with the teacher's output for each node as the label. The view may have
    other features than those that the teacher reads.

    Args:
        teacher: A policy, or its name or checkpoint as for `evaluate`. The stage that the view
            controls must be a trained one, that is, a `ModelStage`.
        view: The controlled stage, the features and the edges of the graphs.
        scenarios: A list or tuple of scenarios. Seeds from `2**40` on are never used for tests.
        slots: The number of slots to record from each episode. The episode is cut into this many
            equal intervals, and one slot is drawn from each. For the bias, only the first slot is
            recorded. A slot whose graph has no nodes is left out.
        seed: The seed for the choice of slots.

    Returns:
        A list with a graph for each recorded slot. Its `x` is (nodes, features), and its label `y`
        is (nodes,), within ±8, where -8 stands for a link that the teacher keeps from transmitting.
        If the teacher's bias or joint stage has several outputs, `y` is (nodes, outputs). A view
        with `hetero=True` gives `HeteroData`, with the labels in `data["row"].y`.

    Raises:
        ValueError: If the teacher has no trained stage for the view, or if its bias differs by
            commodity and the view lacks the features `commodity`.

    Example:
        >>> from hetbp_train import dataset
        >>> view = hb.StageView("scheduler", "raw")
        >>> graphs = dataset("gcn-lgs", view, [hb.random_scenario(20, slots=100)], slots=4)
        >>> len(graphs), graphs[0].x.shape[1]
        (4, 7)
    """
    checks.of_type("view", view, hb.StageView)
    checks.of_type("scenarios", scenarios, list, tuple)
    rng, count = np.random.default_rng(checks.whole("seed", seed)), checks.whole("slots", slots, 1)
    graphs = []
    with loaded_policy(teacher) as policy:
        stage = getattr(policy, view.control)
        if not isinstance(stage, hb.ModelStage):
            raise ValueError(f"the teacher has no trained {view.control} stage")
        for scenario in track(scenarios, "Scenarios"):
            for simulation in paused(as_scenario(scenario), policy, view.control, count, rng):
                if len((rows := view.look(simulation)).rows.weight):
                    graphs.append(_labelled_graph(view, stage, simulation, rows))
    return graphs


def _labelled_graph(
    view: hb.StageView, teacher: hb.ModelStage, simulation: Simulation, rows: ShownRows
) -> Any:
    graph, y = view.graph([simulation], [rows]), labels_of(teacher, simulation, rows)
    data = graph.to_hetero() if view.hetero else graph.to_pyg()
    y = y.clip(-OUTPUT_RANGE, OUTPUT_RANGE).astype(np.float32)
    (data["row"] if view.hetero else data).y = pyg()[0].tensor(y).squeeze(1)
    return data


def labels_of(
    stage: hb.ModelStage, simulation: Simulation, rows: ShownRows, gated: bool = False
) -> Array:
    """Return the teacher's outputs for the student's nodes, as (nodes, outputs).

    Unless `gated` is set, a scheduler's second output is folded into its first.
    """
    if stage.control == "scheduler" and not gated:
        y = stage.single_output(simulation)[1][:, None]
    else:
        sight = stage.view.look(simulation)
        y = stage.view.for_all_rows(simulation, sight, stage.decide([simulation], [sight])[0]).T
    if stage.control == "bias" and len(y) != len(rows.whole.link):
        if stage.view.per_commodity:
            raise ValueError("this teacher's bias differs by commodity; add the features commodity")
        y = y[rows.whole.link]
    return y if rows.shown is None else y[rows.shown]
