"""The parts of a trained model of a user's, one for each stage. Nothing here needs torch."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

import hetbp_gym as hb
from hetbp_agents.architecture import LARGEST_OUTPUT, Adaptation
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import ShownRows, Simulation, feature_names

RULE = "rule"  # the name of a linear rule's weights: (outputs, features + 1)


@dataclass(frozen=True, eq=False)
class StoredModule:
    """One stage's model as its checkpoint holds it: without its code."""

    architecture: Adaptation
    weights: dict[str, Array]


def later_features(view: hb.StageView) -> tuple[str, ...]:
    first = feature_names(view.control)
    return tuple(each.name for each in view.features if not (each.function or each.name in first))


def view_of(shape: Adaptation, features: Iterable[hb.Feature]) -> hb.StageView:
    """`features` has the user's own, with their functions."""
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
    """Its outputs are `rule` times the features and a constant."""

    batched = False
    replaces_module = False  # it is a run's control, loaded under the name of the run's module

    def __init__(self, view: hb.StageView, rule: Array, knows: str = "local") -> None:
        self.rule = np.array(rule, np.float32)
        self._built_in = not any(feature.function for feature in view.features)
        super().__init__(view, partial(_of_graph, self.rule), knows)

    def inputs(self, simulation: Simulation, sight: ShownRows) -> Array:
        """(features, rows)"""
        if self._built_in:
            return sight.rows.features[self.view.columns]
        return self.view.graph([simulation], [sight]).x.T

    def decide(self, simulations: Sequence[Simulation], sights: Sequence[ShownRows]) -> list[Array]:
        return [_outputs(self.rule, inputs) for inputs in map(self.inputs, simulations, sights)]


@dataclass(frozen=True, eq=False)
class LinearRule(StoredModule):
    features: tuple[hb.Feature, ...] = field(default=())

    def stage(self) -> hb.ModelStage:
        shape = self.architecture
        stage = LinearStage(view_of(shape, self.features), self.weights[RULE], shape.knows)
        stage.replaces_module = bool(shape.module)
        return stage


@dataclass(frozen=True, eq=False)
class Stack:
    """Parts as one model. One part alone keeps its own architecture and names."""

    parts: tuple[Any, ...]

    @classmethod
    def of(cls, model: Any) -> "Stack":
        return model if isinstance(model, Stack) else cls((model,))

    @property
    def architecture(self) -> Any:
        shapes = tuple(part.architecture for part in self.parts)
        return shapes[0] if len(shapes) == 1 else shapes

    def _prefix(self, part: Any) -> str:
        return f"{part.architecture.control}/" if len(self.parts) > 1 else ""

    @property
    def weights(self) -> dict[str, Array]:
        return {self._prefix(p) + name: a for p in self.parts for name, a in p.weights.items()}

    def with_weights(self, weights: dict[str, Array]) -> "Stack":
        return Stack(
            tuple(replace(part, weights=under(self._prefix(part), weights)) for part in self.parts)
        )

    def policy(self) -> hb.Policy:
        return policy_of(part.stage() for part in self.parts)


def policy_of(stages: Iterable[hb.ModelStage]) -> hb.Policy:
    by_name: dict[str, Any] = {stage.control: stage for stage in stages}
    return hb.Policy(**by_name)


def under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """Those whose names start with `prefix`, without it."""
    return {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}


def prefixed(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {prefix + name: array for name, array in arrays.items()}
