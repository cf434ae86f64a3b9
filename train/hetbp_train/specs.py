"""From the text that names a policy to the policy."""

import hashlib
import importlib
import inspect
import os
import sys
from functools import partial
from typing import Any

import numpy as np

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym import checks


def resolve_policy(spec: str | hb.Policy) -> hb.Policy:
    """A built-in name, a shipped agent, a checkpoint, or `module:object`."""
    if not isinstance(spec, str) or spec in hb.policy_names() or spec.startswith("unimodal-"):
        return hb.get_policy(spec)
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
        policy = found() if callable(found) else found
    except Exception as error:
        raise ValueError(
            f"cannot load policy {spec!r}: {type(error).__name__}: {error}. It must name a Policy, "
            "or a function without arguments that returns one"
        ) from error
    if not isinstance(policy, hb.Policy):
        raise ValueError(f"{spec!r} gives {policy!r:.60}, not a hetbp_gym.Policy")
    return policy


def fingerprint(spec: str | hb.Policy) -> str:
    """Text that changes when the policy's code does, so that results are never mixed."""
    policy = resolve_policy(spec)
    parts = [_identity(stage) for stage in vars(policy).values()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _identity(value: Any, depth: int = 0) -> Any:
    """What a stage is made of: its source, and the values that it holds or closes over."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, str | bytes | int | float | None):
        return value
    if depth > 4:
        return type(value).__name__
    inner = partial(_identity, depth=depth + 1)
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, dict):
        return [(str(key), inner(item)) for key, item in value.items()]
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if inspect.isfunction(value):
        closed = inspect.getclosurevars(value)
        numbers = {k: v for k, v in closed.globals.items() if isinstance(v, str | int | float)}
        return [_source(value), inner([value.__defaults__, closed.nonlocals, numbers])]
    if hasattr(value, "digest"):  # a trained stage knows the digest of its weights
        return value.digest
    own = type(value).__module__.startswith("hetbp_")
    return [
        type(value).__name__ if own else _source(type(value)),
        inner(getattr(value, "__dict__", {})),
    ]


def _source(code: Any) -> str:
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):  # typed at a prompt
        compiled = getattr(code, "__code__", None)
        return code.__qualname__ + (compiled.co_code.hex() if compiled else "")
