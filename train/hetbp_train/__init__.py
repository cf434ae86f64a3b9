"""Evaluation, training and the `hetbp` command.

`evaluate` compares policies on scenarios of your choice, `benchmark` ranks them on the benchmark
suite, and `reproduce` runs the paper's experiments. `train` trains a model, and `dataset` collects
examples for a training loop of your own. The `plot_` functions draw figures from stored results,
and `replay` shows two policies on one scenario.
"""

from typing import TYPE_CHECKING, Any

from hetbp_gym.extras import import_on_use

if TYPE_CHECKING:
    from hetbp_train.datasets import dataset
    from hetbp_train.evaluation.api import evaluate
    from hetbp_train.evaluation.results import Evaluation, load_evaluation
    from hetbp_train.figures.comparisons import plot_change, plot_delay_cdf, plot_sweep
    from hetbp_train.figures.learning_curves import plot_learning_curves
    from hetbp_train.paper.protocol import reproduce
    from hetbp_train.replaying.api import replay
    from hetbp_train.suite.api import Benchmark, benchmark
    from hetbp_train.training.api import train

__all__ = [
    "Benchmark",
    "Evaluation",
    "benchmark",
    "dataset",
    "evaluate",
    "load_evaluation",
    "plot_change",
    "plot_delay_cdf",
    "plot_learning_curves",
    "plot_sweep",
    "replay",
    "reproduce",
    "train",
]

# Imported on first use, so that the command starts without pandas, Matplotlib or torch.
_HOMES = {
    **dict.fromkeys(("Benchmark", "benchmark"), "suite.api"),
    **dict.fromkeys(("Evaluation", "load_evaluation"), "evaluation.results"),
    **dict.fromkeys(("plot_change", "plot_delay_cdf", "plot_sweep"), "figures.comparisons"),
    "dataset": "datasets",
    "evaluate": "evaluation.api",
    "plot_learning_curves": "figures.learning_curves",
    "replay": "replaying.api",
    "reproduce": "paper.protocol",
    "train": "training.api",
}


def __getattr__(name: str) -> Any:
    return import_on_use(__name__, _HOMES, name)
