"""Loading the policy that a text names, such as `joint`, a checkpoint or `myfile:mine`."""

import inspect
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import hetbp_agents
import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.toolkit import TRAFFIC_KINDS
from hetbp_train import seed_folders, user_files
from hetbp_train.user_code import describe
from hetbp_train.user_files import import_object

_EXAMPLE = "`mine = hb.Policy(scheduler=...)`"


def is_built_in(spec: str | hb.Policy) -> bool:
    """Whether `spec` is the name of one of our policies or agents."""
    names = (*hb.policy_names(), *hetbp_agents.SHIPPED)
    return isinstance(spec, str) and (spec in names or _is_unimodal(spec))


def _is_unimodal(spec: str) -> bool:
    return spec.startswith("unimodal-") and not code_and_weights(spec)[0]


def code_and_weights(spec: str) -> tuple[str, str]:
    """Split `spec` into `module:object` and a checkpoint. Either may be "", or contain an @."""
    if os.path.exists(spec):
        return "", spec
    ends = [found.end() for found in re.finditer(r":[^\W\d]\w*(?=@|$)", spec)]
    end = next((end for end in ends if user_files.folder_of(spec[:end])), ends[0] if ends else 0)
    return (spec[:end], spec[end + 1 :]) if end else ("", spec)


@contextmanager
def loaded_policy(spec: str | hb.Policy) -> Iterator[hb.Policy]:
    """Load the policy of `spec`. Within the block, its code can import the files beside it."""
    code = "" if not isinstance(spec, str) or is_built_in(spec) else code_and_weights(spec)[0]
    with user_files.opened(user_files.folder_of(code) if code else None):
        yield _policy_of(spec)


def resolve_policy(spec: str | hb.Policy) -> hb.Policy:
    """Load the policy of a name, a checkpoint, `module:object` or `module:Class@checkpoint`."""
    with loaded_policy(spec) as policy:
        return policy


def _policy_of(spec: str | hb.Policy) -> hb.Policy:
    if not isinstance(spec, str) or spec in hb.policy_names() or _is_unimodal(spec):
        return hb.get_policy(spec)
    code, weights = code_and_weights(spec)
    if weights and (paths := seed_folders.in_each_seed(weights)):
        raise ValueError(f"{weights} holds the runs of several seeds; name one, such as {paths[0]}")
    if code and weights:
        return user_files.once(
            spec, lambda: hetbp_agents.load(weights, import_object(code, "model"))
        )
    if spec.endswith(".json"):
        raise ValueError(f"{spec} is not a policy; hetbp evaluate takes a scenario with --scenario")
    if spec.endswith(".py"):
        raise ValueError(
            f"name a policy within {spec}: for {_EXAMPLE}, give {spec.removesuffix('.py')}:mine"
        )
    is_file = spec.endswith((".safetensors", ".onnx")) or os.path.exists(spec)
    if spec in hetbp_agents.SHIPPED or is_file:
        return user_files.once(spec, lambda: hetbp_agents.load(spec))
    if ":" in spec:
        return _import_policy(spec)
    if spec in (*hb.TASKS, *TRAFFIC_KINDS) or spec.replace(".", "").isdecimal():
        raise ValueError(
            f"{spec} is not a policy. Join an option's values by commas, as in a,{spec}"
        )
    raise checks.unknown("policy", spec, (*hb.policy_names(), *hetbp_agents.SHIPPED))


def _import_policy(spec: str) -> hb.Policy:
    found = import_object(spec, "policy")
    if inspect.isclass(found) and hasattr(found, "forward"):
        raise ValueError(
            f"{spec} is a model without its weights. Train it with hetbp train {spec}, "
            f"and give {spec}@CHECKPOINT"
        )
    try:
        policy = found() if checks.takes_nothing(found) else found
    except Exception as error:
        raise ValueError(f"cannot load policy {spec!r}: {describe(error)}") from error
    if not isinstance(policy, hb.Policy):
        raise ValueError(
            f"{spec!r} gives {policy!r:.60}, not a hetbp_gym.Policy. Name one, such as "
            f"{_EXAMPLE}, or a function without arguments that returns one"
        )
    return policy
