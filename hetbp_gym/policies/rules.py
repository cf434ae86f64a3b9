"""The built-in stages that have parameters."""

from dataclasses import dataclass
from typing import Any

from hetbp_gym import checks

# Each parameter's default, least and most. benchmarks/tune_rivals.py chose the rivals' defaults.
_PARAMETERS: dict[str, dict[str, tuple[float, float, float]]] = {
    "shortest-path": {"scale": (1.0, 1e-6, 1e6)},
    "edr": {"scale": (16.0, 1e-6, 1e6)},
    "expq": {"growth": (1.001, 1, 2)},
    "hol": {"weight": (0.3, 1e-6, 1e6)},
    "sjb": {"weight": (0.01, 1e-6, 1e6)},
    "ant-bp": {"load": (3.0, 1e-3, 100)},
    "umw": {"scale": (1000.0, 1e-6, 1e6)},
    "wcett": {"beta": (0.5, 0, 1)},
    "luby": {"rounds": (8, 1, 1000), "power": (8.0, 0, 16)},
    "sparsified": {"quantile": (0.3, 0, 0.999)},
    "drift-plus-penalty": {"v": (30.0, 1e-3, 1e9)},
}
TUNED = tuple(_PARAMETERS)[1:]  # all but the paper's bias


@dataclass(frozen=True, init=False)
class Rule:
    """A built-in stage with other parameters than its defaults: `Rule("expq", growth=1.02)`."""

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


def built_in(stage: object) -> tuple[str | None, dict[str, Any]]:
    """A stage's name and parameters; None for one that is not built in."""
    if isinstance(stage, str):
        return stage, dict(Rule(stage).parameters) if stage in _PARAMETERS else {}
    return (stage.name, dict(stage.parameters)) if isinstance(stage, Rule) else (None, {})
