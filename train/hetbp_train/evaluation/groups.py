"""The labels of policies, and seed groups, whose checkpoints count as one policy.

Each checkpoint of a group runs, and is stored, under a label of its own. The table of runs then
gives them the group's label, and tells them apart in a further column.
"""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.storage import PathLike
from hetbp_train import seed_folders
from hetbp_train.evaluation.cases import as_list
from hetbp_train.specs import code_and_weights, is_built_in
from hetbp_train.user_files import folder_of

CHECKPOINT = "checkpoint"  # the column with a checkpoint's place in its group, counted from 0
# A label may hold "=" within brackets, as in "GNN (k=2)".
_LABELLED = re.compile(r"((?:\([^()]*\)|[^=:@(])+)=(.*)", re.S)

Spec = str | hb.Policy
Policies = Sequence[PathLike] | Mapping[str, Spec | PathLike | Sequence[Spec | PathLike]] | PathLike
Groups = Mapping[str, Sequence[str]]  # the labels of each group's checkpoints, by the group's label
NO_GROUPS: Groups = MappingProxyType({})


class Lineup(NamedTuple):
    """The policies to run by label, and which of those labels form groups."""

    specs: dict[str, Spec]
    groups: Groups = NO_GROUPS


def labelled(policies: Policies) -> dict[str, Any]:
    """Return the policies by label, with a list for a label that has several.

    A policy in a list is labelled by the text that names it, or by the start of "label=policy".
    """
    if isinstance(policies, Mapping):
        specs = {str(label): spec for label, spec in policies.items()}
    else:
        listed: dict[str, list[str]] = {}
        for entry in as_list("policies", policies):
            if isinstance(entry, hb.Policy):
                raise ValueError("a Policy needs a label: pass policies as {'label': policy}")
            if isinstance(entry, list | tuple):
                raise ValueError("a seed group needs a label: pass {'label': [checkpoints]}")
            label, spec = label_and_text(str(entry))
            listed[label] = [*dict.fromkeys([*listed.get(label, ()), spec])]
        specs = {label: own if own[1:] else own[0] for label, own in listed.items()}
    if specs.get("reference", "reference") not in ("reference", hb.Policy()):
        raise ValueError("the label 'reference' is kept for the paper's policy")
    return specs


def label_and_text(text: str) -> tuple[str, str]:
    """Split "label=policy" or "label=folder" in two. Without a label, the text is its own.

    A file's name may contain "=" too, so a text that names a real file is not split.
    """
    found = _LABELLED.fullmatch(text)
    if found is None or is_built_in(text):
        return text, text
    label, rest = found.groups()
    code, weights = code_and_weights(text)
    is_a_file = folder_of(code) if code else os.path.exists(weights.split(os.sep)[0] or weights)
    return (text, text) if is_a_file or os.path.isdir(os.path.dirname(label)) else (label, rest)


def lineup_of(policies: Policies) -> Lineup:
    """Label the policies, and give each checkpoint of a list or a folder of seeds its own label."""
    specs: dict[str, Spec] = {}
    named, groups = labelled(policies), {}
    for label, given in named.items():
        listed = (
            as_list(f"the seed group {label}", given)
            if isinstance(given, list | tuple)
            else [given]
        )
        members = [member for each in listed for member in _members(each)]
        if len({each if isinstance(each, str) else id(each) for each in members}) < len(members):
            warnings.warn(
                f"the seed group {label} repeats a checkpoint, so its intervals are too narrow",
                stacklevel=4,
            )
        labels = [f"{label} #{place}" for place in range(len(members))] if members[1:] else [label]
        specs |= zip(labels, members, strict=True)
        if members[1:]:
            groups[label] = labels
    checks.distinct("the label", [*named, *(each for own in groups.values() for each in own)])
    return Lineup(specs, groups)


def _members(spec: Any) -> list[Spec]:
    """Return the policy of each seed if `spec` names a folder of seeds, and else just `spec`."""
    spec = os.fspath(spec) if isinstance(spec, os.PathLike) else spec
    if not isinstance(spec, str) or is_built_in(spec):
        return [spec]
    code, weights = code_and_weights(spec)
    paths = seed_folders.in_each_seed(weights) if weights else None
    return [f"{code}@{path}" if code else str(path) for path in paths] if paths else [spec]


def merged(runs: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    """Give the runs of each group's checkpoints the group's label, and the column `checkpoint`."""
    if not groups:
        return runs
    label_of = {each: label for label, own in groups.items() for each in own}
    place_of = {each: place for own in groups.values() for place, each in enumerate(own)}
    places = runs["policy"].map(place_of).fillna(0).astype(int)
    runs = runs.assign(policy=runs["policy"].replace(label_of))
    runs.insert(runs.columns.get_loc("policy") + 1, CHECKPOINT, places)
    return runs
