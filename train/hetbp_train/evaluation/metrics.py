"""A user's functions of a `Result`, as columns of an evaluation."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.measures import MEASURES, NEITHER, Measure
from hetbp_train.evaluation import stand_ins
from hetbp_train.evaluation.cases import LABELS, as_list
from hetbp_train.evaluation.tables import column_titles
from hetbp_train.own_functions import OwnFunction
from hetbp_train.user_files import folder_of

Metric = Callable[[hb.Result], float] | str
Metrics = Mapping[str, Metric] | Sequence[Metric] | Metric

_TAKEN = {
    *(
        "case",
        "policy",
        "knows",
        "no_route",
        "unproven_slots",
        "revision",
        "goals",
        stand_ins.COLUMN,
    ),
    *LABELS,
    *(each.name for each in fields(hb.Result)),
    *MEASURES,
}


def own_metrics(given: Metrics | None) -> dict[str, OwnFunction]:
    """Return the user's metrics by label, and refuse a label that a built-in column has.

    A label is a dictionary's key, the start of "label=file:function", or else the function's name.
    """
    entries: Iterable[tuple[Any, Any]]
    if isinstance(given, Mapping):
        entries = given.items()
    else:
        listed = as_list("metrics", given) if given else []
        entries = (
            _label_and_spec(each) if isinstance(each, str) else ("", each) for each in listed
        )
    functions = [(label, OwnFunction("metric", each)) for label, each in entries]
    named = [(str(label or each.name), each) for label, each in functions]
    checks.distinct("metric", (label for label, _ in named))
    for label, _ in named:
        if label in _TAKEN or label.startswith(("load_", "<lambda>")):
            raise ValueError(
                f"a metric cannot be called {label!r}; name it as in metrics={{'mine': function}} "
                "or --metric mine=FILE:FUNCTION"
            )
    return dict(named)


def _label_and_spec(text: str) -> tuple[str, str]:
    """Split "label=file:function" in two.

    A label and a folder's name may both contain "=", so a split that names a real file is chosen.
    """
    starts = [0, *(place + 1 for place, letter in enumerate(text) if letter == "=")]
    start = next((each for each in starts if folder_of(text[each:])), starts[-1])
    return text[: max(start - 1, 0)], text[start:]


def measures_with(labels: Iterable[str]) -> list[Measure]:
    """Return the built-in measures, and one for each metric's label with a unique heading."""
    measures = list(MEASURES.values())
    titles = {"policy", "knows"}
    titles |= {title.casefold() for each in measures for title in _titles(each)}
    for label in labels:
        own = Measure(label, label, NEITHER, table=".4g", by_difference=True)
        while titles & {*map(str.casefold, _titles(own))}:
            own = replace(own, label=f"{own.label} (own metric)")
        titles |= {*map(str.casefold, _titles(own))}
        measures.append(own)
    return measures


def _titles(measure: Measure) -> tuple[str, ...]:
    return measure.label, measure.axis_label, *column_titles(measure)
