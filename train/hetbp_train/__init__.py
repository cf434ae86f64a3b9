"""Evaluation, training and the `hetbp` command."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetbp_train.evaluation.api import Evaluation, evaluate, load_evaluation
    from hetbp_train.paper.protocol import reproduce
    from hetbp_train.training.loop import train

__all__ = ["Evaluation", "evaluate", "load_evaluation", "reproduce", "train"]

# Imported on first use, so that the command starts without pandas, Matplotlib or torch.
_HOMES = {
    "Evaluation": "evaluation.api",
    "evaluate": "evaluation.api",
    "load_evaluation": "evaluation.api",
    "reproduce": "paper.protocol",
    "train": "training.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
