"""Choosing the parameters of a built-in stage."""

from dataclasses import dataclass
from typing import Any

from hetbp_gym import checks
from hetbp_gym.policies.builtin import BY_STAGE, RULES, BuiltIn

_PARAMETERS = {rule.name: rule.parameters for rule in RULES if rule.parameters}


@dataclass(frozen=True, init=False)
class Rule:
    """A built-in stage with parameters of your choice, to pass to a `Policy`.

    The page "Built-in policies" of the manual lists the stages, with the default and the allowed
    range of each parameter.

    Args:
        name: The name of a built-in stage that has parameters, such as "expq" or "luby".
        **given: The parameters to change. The others keep their defaults.

    Attributes:
        parameters: The name and value of every parameter, as a tuple of pairs.

    Raises:
        ValueError: If the stage or a parameter is unknown, or a value is out of range.

    Example:
        >>> hb.Rule("luby", rounds=3)
        Rule('luby', rounds=3, power=8)
        >>> policy = hb.Policy(backlog=hb.Rule("expq", growth=1.02))
    """

    name: str
    parameters: tuple[tuple[str, float], ...]

    def __init__(self, name: str, **given: float) -> None:
        known = _PARAMETERS[checks.one_of("rule with parameters", name, _PARAMETERS)]
        for key in given:
            checks.one_of(f"parameter of {name}", key, known)
        values = []
        for key, (default, low, high) in known.items():
            check: Any = checks.whole if isinstance(default, int) else checks.number
            values.append((key, check(f"the {key} of {name}", given.get(key, default), low, high)))
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "parameters", tuple(values))

    def __repr__(self) -> str:
        return f"Rule({self.name!r}, {', '.join(f'{k}={v:g}' for k, v in self.parameters)})"


def name_of(choice: object) -> str | None:
    """Return the name of a built-in stage or `Rule`, or None for any other stage."""
    return choice.name if isinstance(choice, Rule) else choice if isinstance(choice, str) else None


def rule_of(stage: str, choice: object) -> tuple[BuiltIn, dict[str, float]]:
    """Return the description and the parameters of the built-in stage that `choice` selects.

    For a function or a model, these are the reference's, since its kernels still run underneath.
    """
    rules = BY_STAGE[stage]
    rule = rules[name_of(choice) or next(iter(rules))]
    defaults = {name: default for name, (default, *_) in rule.parameters.items()}
    return rule, dict(choice.parameters) if isinstance(choice, Rule) else defaults
