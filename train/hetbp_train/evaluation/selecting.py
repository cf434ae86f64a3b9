"""Choosing the rows of some policies and settings, for a figure or a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hetbp_gym import checks
from hetbp_train.evaluation.cases import as_list
from hetbp_train.evaluation.summary import group_columns
from hetbp_train.evaluation.sweeps import label_of
from hetbp_train.evaluation.tables import value_text


def selected(
    table: pd.DataFrame, where: Mapping[str, Any] = {}, policies: Sequence[str] | None = None
) -> pd.DataFrame:
    """Return the rows of runs or of a summary that have these settings, and one of the policies.

    The rows come in the order of `policies`, if that is given.
    """
    checks.of_type("where", where, Mapping)
    for name, value in where.items():
        column = table[checks.one_of("setting", name, group_columns(table))]
        label = label_of(value)
        matches = column.isna() if pd.isna(label) else column == label
        if isinstance(label, str):  # as a table shows it, such as "none"
            matches = column.map(value_text) == label
        if not matches.any():
            known = ", ".join(map(value_text, column.unique()))
            raise ValueError(f"no runs have {name} = {value_text(label)}; they have {known}")
        table = table[matches]
    if policies is None:
        return table
    known_policies = table["policy"].unique()
    labels = [
        checks.one_of("policy", each, known_policies) for each in as_list("policies", policies)
    ]
    return pd.concat([table[table["policy"] == label] for label in dict.fromkeys(labels)])
