"""The metadata of an exported file. The manual's guide "Export a model" describes each field."""

from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

import hetbp_gym as hb
from hetbp_agents.architecture import Adaptation
from hetbp_agents.parts import view_fields
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import schema

# What each output of each stage does. `ModelStage` is the authority.
_EFFECTS = {
    "bias": (
        "the link's length is multiplied by exp(y)",
        "a positive mean of y over a subnode's links lengthens the virtual links into that subnode",
        "for small commodities, the link's length is also multiplied by exp(y)",
    ),
    "modality": ("the queue's biased backlog is lowered by y times the mean link rate",),
    "routing": ("the commodity's pressure is multiplied by exp(y) when a link chooses",),
    "scheduler": (
        "the offer's weight is multiplied by exp(y)",
        "the offer's weight is also multiplied by max(0, 1 + y)",
    ),
    "joint": (
        "the pair's pressure is multiplied by exp(y)",
        "the link's weight is multiplied by exp(the mean of y over its nodes)",
        "a radio's share of the commodity's waiting packets is multiplied by exp(the mean of y)",
        "the pair's pressure is also multiplied by max(0, 1 + y)",
    ),
    "power": ("the link sends at exp(min(y, 0)) times its full power",),
}


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class StoredArray(_Entry):
    """An array as JSON, with its values in row-major order."""

    type: Literal["float32", "float64", "int32", "int64"]
    shape: tuple[int, ...]
    values: list[int | float]

    @classmethod
    def of(cls, array: Array) -> Self:
        """Return the stored form of an array."""
        fields = {"type": array.dtype.name, "shape": array.shape, "values": array.ravel().tolist()}
        return cls.model_validate(fields)

    def array(self) -> Array:
        """Return the array."""
        return np.array(self.values, self.type).reshape(self.shape)


class Example(_Entry):
    """A test vector: the inputs for one graph, and what the original model returned for them."""

    graph: str
    inputs: dict[str, StoredArray]
    output: StoredArray


class StageDescription(_Entry):
    """One stage's observation graph, the names of its inputs and output, and its test vectors."""

    control: str
    module: str  # its name, for messages only; "" for a linear model
    knows: Literal["local", "flows", "global"]
    features: tuple[str, ...]
    own_features: tuple[str, ...]  # those of `features` that the user's functions compute
    later_features: tuple[str, ...]  # as in `Adaptation`
    edge_features: tuple[str, ...]
    rivals: int
    interferers: int
    per_device: int | None
    hetero: bool
    inputs: dict[str, str]  # by the names of the arrays of `StageGraph`
    output: str
    effects: tuple[str, ...]  # of each column of the output
    tests: tuple[Example, ...] = Field(min_length=1)

    @classmethod
    def of(
        cls,
        stage: hb.ModelStage,
        module: str,
        inputs: dict[str, str],
        output: str,
        tests: list[Example],
    ) -> Self:
        """Describe a stage whose ONNX graph has these inputs and this output."""
        view, columns = stage.view, tests[0].output.shape[1]
        return cls(
            **view_fields(view),
            module=module,
            knows=stage.knows,  # type: ignore[arg-type]
            own_features=tuple(each.name for each in view.features if each.function),
            edge_features=tuple(hb.EDGE_FEATURES) if "edge_attr" in inputs else (),
            interferers=view.interferers,
            hetero=view.hetero,
            inputs=inputs,
            output=output,
            effects=_EFFECTS[view.control][:columns],
            tests=tuple(tests),
        )

    def adaptation(self) -> Adaptation:
        """Return the description in the form from which a stored stage rebuilds its view."""
        shared = self.model_dump(include={*Adaptation.model_fields} - {"knows"})
        unused = {"tap": None, "width": 1}  # the wrapper is inside the ONNX graph
        return schema.validated(Adaptation, shared | unused | {"outputs": len(self.effects)})
