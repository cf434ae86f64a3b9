"""The built-in policies, by name."""

from typing import Any

from hetbp_gym import checks
from hetbp_gym.policies.builtin import RULES
from hetbp_gym.policies.exact import ExactScheduler
from hetbp_gym.policies.policy import Policy, Pooled
from hetbp_gym.scenario.generator import Settings

_UNIMODAL = "unimodal-"
# Only for messages, since this package does not import `hetbp_agents`.
_AGENTS = (
    *("gcn-lgs", "gnn-bias", "gnn-full", "formula", "per-device", "generalist"),
    *("linear-joint", "gnn-joint", "gnn-sinr", "gnn-raw"),
)
_BY_RULE: list[tuple[str, dict[str, Any]]] = [
    (rule.policy, {rule.stage: rule.name}) for rule in RULES if rule.policy
]
_NAMED = {
    name: Policy(**stages)
    for name, stages in (  # in the order in which they were released
        ("reference", {}),
        *_BY_RULE[:1],
        *((_UNIMODAL + name, {"layers": name}) for name in Settings.modalities),
        ("aggregation", {"layers": Pooled()}),
        *_BY_RULE[1:7],
        ("exact-mwis", {"scheduler": ExactScheduler()}),
        *_BY_RULE[7:],
        ("joint-sinr", {"joint": "greedy", "sinr_test": "sinr-greedy"}),
    )
}


def policy_names() -> tuple[str, ...]:
    """Return the names of the built-in policies, which `simulate` and the environments accept.

    The names that start with "unimodal-" are listed for the default modalities, but that prefix
    works with the name of any modality.

    Example:
        >>> hb.policy_names()[:3]
        ('reference', 'rate-weighted', 'unimodal-5GHz')
    """
    return tuple(_NAMED)


def get_policy(policy: Policy | str) -> Policy:
    """Return the built-in policy with a given name.

    Args:
        policy: One of `policy_names()`. A `Policy` is returned unchanged.

    Raises:
        ValueError: If the name is unknown. Trained agents are loaded by `hetbp_agents.load`.

    Example:
        >>> hb.get_policy("hop-bias") == hb.Policy(bias="hops")
        True
    """
    if isinstance(policy, Policy):
        return policy
    if callable(policy):
        raise ValueError("a function is one stage, not a policy; pass Policy(scheduler=function)")
    if isinstance(policy, str) and policy.startswith(_UNIMODAL):
        return Policy(layers=policy.removeprefix(_UNIMODAL))
    if isinstance(policy, str) and (policy in _AGENTS or policy.endswith(".safetensors")):
        raise ValueError(f"for a trained agent, pass hetbp_agents.load({policy!r})")
    if not isinstance(policy, str) or policy not in _NAMED:
        raise checks.unknown("policy", policy, _NAMED, _AGENTS)
    return _NAMED[policy]
