"""The stored form of a user's trained model, which has one part for each controlled stage.

A part is a wrapped module or a linear model. Nothing in this file needs PyTorch.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import LARGEST_OUTPUT, Adaptation
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import ShownRows, Simulation, feature_names

RULE = "rule"  # the name of a linear model's weights: (outputs, features + 1)


@dataclass(frozen=True, eq=False)
class StoredModule:
    """One stage's `Model` as a checkpoint stores it: a description and weights, but no code.

    Its subclasses add the code. `features` has the functions of the user's own features.
    """

    architecture: Adaptation
    weights: dict[str, Array]
    features: tuple[hb.Feature, ...] = field(default=(), kw_only=True)

    @property
    def parts(self) -> tuple[Self]:
        """This stage alone."""
        return (self,)

    def with_weights(self, weights: dict[str, Array]) -> Self:
        """Return the same stage with other weights."""
        return replace(self, weights=weights)

    def view(self) -> hb.StageView:
        """Return the view that builds this model's observation graph."""
        return view_of(self.architecture, self.features)

    def stage(self) -> hb.ModelStage:
        """Return the model as a stage, which needs the code that only the subclasses have."""
        raise ValueError("a checkpoint runs no code by itself; open it with hetbp_agents.load")

    def policy(self) -> hb.Policy:
        """Return the reference with this model in its controlled stage."""
        return self.stage().policy()

    def module_classes(self) -> list[type]:
        """Return the classes that the user's module is made of, if this stage runs one."""
        return []

    def probe_module(self, graph: hb.StageGraph) -> Array | None:
        """Return what the user's module gives on a fixed input, if this stage runs one."""
        return None


Part = TypeVar("Part", bound=StoredModule, covariant=True)


def view_fields(view: hb.StageView) -> dict[str, Any]:
    """Return what every stored description of a model says about its view.

    `later_features` are the built-in features outside the stage's basic list, `FEATURES`.
    """
    first = feature_names(view.control)
    later = (each.name for each in view.features if not (each.function or each.name in first))
    return {
        "control": view.control,
        "features": view.names,
        "later_features": tuple(later),
        "rivals": view.rivals,
        "per_device": view.per_device,
    }


def view_of(shape: Adaptation, features: Iterable[hb.Feature]) -> hb.StageView:
    """Rebuild a stored model's view. `features` supplies the functions of the user's own."""
    own = {each.name: each for each in features}
    known = {*feature_names(shape.control), *shape.later_features, *own}
    if missing := [name for name in shape.features if name not in known]:
        raise ValueError(
            f"it was trained with the features {missing}, which are not built in; list their "
            "Features in the class's FEATURES, or pass features="
        )
    chosen = [own.get(name, name) for name in shape.features]
    if shape.linear:
        return hb.StageView(shape.control, chosen, shape.rivals, shape.per_device)
    return hb.StageView(
        shape.control, chosen, shape.rivals, shape.per_device, shape.hetero, shape.interferers
    )


def _outputs(rule: Array, inputs: Array) -> Array:
    outputs = rule[:, :-1] @ inputs
    outputs += rule[:, -1:]
    return outputs.clip(-LARGEST_OUTPUT, LARGEST_OUTPUT, out=outputs)


def _of_graph(rule: Array, graph: hb.StageGraph) -> Array:
    return _outputs(rule, graph.x.T).T


class LinearStage(hb.ModelStage):
    """A stage whose outputs are a linear function of the features, clipped to ±7.5.

    `rule` is (outputs, features + 1), with the constant term in its last column.
    """

    batched = False
    replaces_module = False  # true for a linear baseline that was stored under a module's name

    def __init__(self, view: hb.StageView, rule: Array, knows: str = "local") -> None:
        self.rule = np.array(rule, np.float32)
        self._built_in = not any(feature.function for feature in view.features)
        super().__init__(view, partial(_of_graph, self.rule), knows)

    def inputs(self, simulation: Simulation, sight: ShownRows) -> Array:
        """Return the features, (features, nodes), without building a graph if all are built in."""
        if self._built_in:
            return sight.rows.features[self.view.columns]
        return self.view.graph([simulation], [sight]).x.T

    def decide(self, simulations: Sequence[Simulation], sights: Sequence[ShownRows]) -> list[Array]:
        """Return the outputs, (outputs, nodes), for each episode."""
        return [_outputs(self.rule, inputs) for inputs in map(self.inputs, simulations, sights)]


@dataclass(frozen=True, eq=False)
class LinearRule(StoredModule):
    """A stored linear model, such as a run's linear baseline."""

    @classmethod
    def untrained(cls, view: hb.StageView, outputs: int) -> Self:
        """Return a linear model of the view's features, with all weights at zero."""
        shape = Adaptation(
            module="",
            **view_fields(view),
            tap=None,
            width=1,
            outputs=outputs,
            linear=True,
        )
        return cls(shape, {RULE: np.zeros((outputs, len(view.names) + 1))}, features=view.features)

    def stage(self) -> LinearStage:
        """Return the model as a `LinearStage`."""
        shape = self.architecture
        stage = LinearStage(self.view(), self.weights[RULE], shape.knows)
        stage.replaces_module = bool(shape.module)
        return stage


@dataclass(frozen=True, eq=False)
class Stack(Generic[Part]):
    """A `Model` with a part for each of several stages, which are trained and stored as one."""

    parts: tuple[Part, ...]

    @property
    def architecture(self) -> Adaptation | tuple[Adaptation, ...]:
        """The description of the only part, or a tuple with that of each part."""
        shapes = tuple(part.architecture for part in self.parts)
        return shapes[0] if len(shapes) == 1 else shapes

    def _prefix(self, part: StoredModule) -> str:
        return f"{part.architecture.control}/" if len(self.parts) > 1 else ""

    @property
    def weights(self) -> dict[str, Array]:
        """All parts' weights. With several parts, each name has a prefix such as `bias/`."""
        return {self._prefix(p) + name: a for p in self.parts for name, a in p.weights.items()}

    def with_weights(self, weights: dict[str, Array]) -> "Stack[Part]":
        """Return a stack of the same parts with other weights, named as in `weights`."""
        return Stack(tuple(p.with_weights(under(self._prefix(p), weights)) for p in self.parts))

    def names_of(self, name: str) -> list[str]:
        """Return the names that `weights` gives to each part's array `name`."""
        return [self._prefix(part) + name for part in self.parts]

    def policy(self) -> hb.Policy:
        """Return the reference with each part in its controlled stage."""
        return policy_of(part.stage() for part in self.parts)


def policy_of(stages: Iterable[hb.ModelStage]) -> hb.Policy:
    """Return the reference with each of these stages in the place that it controls."""
    by_name: dict[str, Any] = {stage.control: stage for stage in stages}
    return hb.Policy(**by_name)


def under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays whose names start with `prefix`, with the prefix removed."""
    return {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}


def prefixed(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays with `prefix` before each name. `under` reverses this."""
    return {prefix + name: array for name, array in arrays.items()}
