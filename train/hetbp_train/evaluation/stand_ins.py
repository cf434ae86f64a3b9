"""Marking policies that run a linear baseline under the name of a user's model.

Earlier releases could save a training run's linear baseline as the model's best checkpoint. Reports
must not credit the model with its results. The stored label and column keep their released wording.
"""

import pandas as pd

import hetbp_gym as hb

COLUMN = "linear_control"  # runs and summaries have it only if some policy is marked


def columns_of(policy: hb.Policy) -> dict[str, bool]:
    """Return the marking column for a run of `policy`, or nothing if it needs no mark."""
    replaced = any(getattr(stage, "replaces_module", False) for stage in vars(policy).values())
    return {COLUMN: True} if replaced else {}


def full_names(runs: pd.DataFrame) -> dict[str, str]:
    """Map the label of each marked policy to the name that tables and plots show for it."""
    labels = runs.loc[runs[COLUMN].eq(True), "policy"] if COLUMN in runs else ()
    return {label: f"{label} (its linear control)" for label in labels}


def marked(summary: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """Add the marking column to `summary`, if any of the runs has the mark."""
    names = full_names(runs)
    return summary.assign(**{COLUMN: summary["policy"].isin(names)}) if names else summary


def shown(summary: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """Return `summary` with the marked policies under their full names."""
    return summary.replace({"policy": full_names(runs)})
