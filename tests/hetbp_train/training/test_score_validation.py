"""Validation that weighs the tasks as the benchmark's score does."""

import numpy as np
import pytest

from hetbp_agents.checkpoint import read_checkpoint
from hetbp_train import train
from hetbp_train.training.cases import by_family, validation_cases
from hetbp_train.training.presets import make_config


def test_a_worked_example():
    tasks = ["mixed", "mixed", "heavy", "energy", {"task": "mesh", "measure": "goodput"}, "sinr"]
    config = make_config("gnn-sinr", tasks=tasks, validation_scenarios=12)
    reference = np.arange(1.0, 13)
    values = reference * np.tile([1 / 2, 1 / 8, 3, 50, 50, 1 / 18], 2)
    loss, changes = config.loss.against(values, reference, by_family(validation_cases(config)))
    assert np.exp(-loss) == pytest.approx((4 * 3 * 18) ** (1 / 3))
    assert changes["delay_and_energy"] == pytest.approx(4900)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"tasks": "covert"}, "needs a scored task"), ({"objective": len}, "objective of your own")],
)
def test_a_run_without_a_score_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        make_config("gnn-sinr", **settings)


def test_the_sinr_agent_trains_all_its_weights_on_tasks_with_and_without_a_link_budget(tmp_path):
    tiny = {"devices": 12, "slots": 30, "validation_slots": 20, "validation_scenarios": 2}
    found = []
    for steps in (1, 2):
        folder = tmp_path / str(steps)
        train("gnn-sinr", folder, tasks=["mixed", "sinr"], steps=steps, batch=4, workers=1, **tiny)
        found.append(read_checkpoint(folder / "last.safetensors").model.weights)
    assert {name.split(".")[0] for name in found[0]} == {"bias", "joint", "power"}
    assert not any(np.array_equal(found[0][name], found[1][name]) for name in found[0])
