"""The file log.csv of a training run, which can be read without PyTorch."""

import csv
from pathlib import Path

import pandas as pd

from hetbp_gym.toolkit import text

NAME, HEADING = "log.csv", ["step", "seconds", "name", "value"]
VALIDATION, CURVE = "validation/", "curve/"  # how the names of these kinds of figures begin


def rows_of(folder: Path) -> list[list[str]]:
    """Return the log's rows, without one that an interruption has cut short."""
    path = folder / NAME
    return _whole_rows(path.read_text().splitlines()[1:] if path.exists() else [])


def _whole_rows(lines: list[str]) -> list[list[str]]:
    return [row for row in csv.reader(lines) if len(row) == len(HEADING)]


def read_log(folder: Path) -> pd.DataFrame:
    """Return the log as a table, or raise ValueError if it is missing or damaged."""
    if not (folder / NAME).exists():
        raise ValueError(f"{folder} has no {NAME}, so it is not the folder of a training run")
    with text.naming(folder / NAME):
        heading, *lines = text.decode(text.read_bytes(folder / NAME)).splitlines() or [""]
        if next(csv.reader([heading]), None) != HEADING:
            raise ValueError(f"its first line must be {','.join(HEADING)}, as the run wrote it")
        rows = [row for row in _whole_rows(lines) if row[-1]]
        kinds = dict(zip(HEADING, (int, float, str, float), strict=True))
        return pd.DataFrame(rows, columns=HEADING).astype(kinds)
