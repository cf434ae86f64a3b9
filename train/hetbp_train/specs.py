"""From the text that names a policy to the policy."""

import importlib
import inspect
import os
import sys
from typing import Any

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_train.user_code import describe

_EXAMPLE = "`mine = hb.Policy(scheduler=...)`"


def resolve_policy(spec: str | hb.Policy) -> hb.Policy:
    """A built-in name, a shipped agent, a checkpoint, or `module:object`."""
    if not isinstance(spec, str) or spec in hb.policy_names() or spec.startswith("unimodal-"):
        return hb.get_policy(spec)
    if spec.endswith(".json"):
        raise ValueError(f"{spec} is not a policy; hetbp evaluate takes a scenario with --scenario")
    if spec.endswith(".py"):
        raise ValueError(
            f"name a policy within {spec}: for {_EXAMPLE}, give {spec.removesuffix('.py')}:mine"
        )
    if spec in hetbp_agents.SHIPPED or spec.endswith(".safetensors") or os.path.exists(spec):
        return hetbp_agents.load(spec)
    if ":" in spec:
        return _import_policy(spec)
    raise checks.unknown("policy", spec, (*hb.policy_names(), *hetbp_agents.SHIPPED))


def _import_policy(spec: str) -> hb.Policy:
    module_name, _, name = spec.rpartition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that a user's files never hide a library
    try:
        found = getattr(importlib.import_module(module_name.removesuffix(".py")), name)
        policy = found() if _takes_nothing(found) else found
    except Exception as error:
        raise ValueError(f"cannot load policy {spec!r}: {describe(error)}") from error
    if not isinstance(policy, hb.Policy):
        raise ValueError(
            f"{spec!r} gives {policy!r:.60}, not a hetbp_gym.Policy. Name one, such as "
            f"{_EXAMPLE}, or a function without arguments that returns one"
        )
    return policy


def _takes_nothing(found: Any) -> bool:
    try:
        inspect.signature(found).bind()
    except (TypeError, ValueError):
        return False
    return True
