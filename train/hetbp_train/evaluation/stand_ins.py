"""A module's checkpoint may play its linear control. Reports must not credit the module then."""

import pandas as pd

import hetbp_gym as hb

COLUMN = "linear_control"  # of runs and summaries, if any of their policies is one


def columns_of(policy: hb.Policy) -> dict[str, bool]:
    replaced = any(getattr(stage, "replaces_module", False) for stage in vars(policy).values())
    return {COLUMN: True} if replaced else {}


def full_names(runs: pd.DataFrame) -> dict[str, str]:
    """What tables and plots show in place of these labels."""
    labels = runs.loc[runs[COLUMN].eq(True), "policy"] if COLUMN in runs else ()
    return {label: f"{label} (its linear control)" for label in labels}


def marked(summary: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    names = full_names(runs)
    return summary.assign(**{COLUMN: summary["policy"].isin(names)}) if names else summary


def shown(summary: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    return summary.replace({"policy": full_names(runs)})
