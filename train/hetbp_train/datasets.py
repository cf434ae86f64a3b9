"""`dataset`: a teacher's decisions as PyTorch Geometric data, for a training loop of your own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import OUTPUT_RANGE, ShownRows, Simulation, as_scenario, pyg
from hetbp_train.progress import track
from hetbp_train.specs import loaded_policy
from hetbp_train.training.trials import paused


def dataset(
    teacher: str | hb.Policy,
    view: hb.StageView,
    scenarios: Sequence[hb.Scenario],
    *,
    slots: int = 16,
    seed: int = 0,
) -> list[Any]:
    """A graph of `view` for each slot kept while `teacher` plays, with the teacher's output `y`.

    - `teacher`: a policy, named as for `evaluate`, that has a trained stage of the view's control.
    - `slots`: kept of each scenario, one at random in each of so many equal stretches. A bias has
      only the first, and a slot without rows is left out.

    `y` is (rows,), within ±8, where -8 stands for a silenced link. It has more columns if the
    teacher's bias or joint stage does. A `hetero` view gives `HeteroData`, with `["row"].y`.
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
    """(rows, outputs). Unless `gated`, a scheduler's second output is folded into its first."""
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
