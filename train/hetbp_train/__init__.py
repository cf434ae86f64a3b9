"""Evaluation, training and the `hetbp` command.

`evaluate` compares policies on scenarios of your choice, `benchmark` ranks them on the benchmark
suite, and `reproduce` runs the paper's experiments. `train` trains a model, and `dataset` collects
examples for a training loop of your own.
"""

from typing import TYPE_CHECKING, Any

from hetbp_gym.extras import import_on_use

if TYPE_CHECKING:
    from hetbp_train.datasets import dataset
    from hetbp_train.evaluation.api import Evaluation, evaluate, load_evaluation
    from hetbp_train.paper.protocol import reproduce
    from hetbp_train.suite.api import Benchmark, benchmark
    from hetbp_train.training.api import train

__all__ = [
    "Benchmark",
    "Evaluation",
    "benchmark",
    "dataset",
    "evaluate",
    "load_evaluation",
    "reproduce",
    "train",
]

# Imported on first use, so that the command starts without pandas, Matplotlib or torch.
_HOMES = {
    **dict.fromkeys(("Benchmark", "benchmark"), "suite.api"),
    **dict.fromkeys(("Evaluation", "evaluate", "load_evaluation"), "evaluation.api"),
    "dataset": "datasets",
    "reproduce": "paper.protocol",
    "train": "training.api",
}


def __getattr__(name: str) -> Any:
    return import_on_use(__name__, _HOMES, name)
