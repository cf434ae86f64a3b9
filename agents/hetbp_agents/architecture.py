"""What a model is made of: for each learned stage, a network over named features."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from hetbp_gym import checks

# A feature's name fixes its definition for good, since checkpoints refer to it. docs/agents.md
# defines each. The order is that of the rows which the feature kernels write.
FEATURES = {
    "bias": (
        "rate",
        "faded_rate",
        "conflict_degree",
        "zone_size",
        "pair_share",
        "peak_rate",
        "price",
        "exposure",
        "crowding",
        "direct_crowding",
        "load",
        "overall_load",
        "burstiness",
    ),
    "modality": (
        "detour",
        "onward_rate",
        "prospect",
        "backlog",
        "rivals",
        "nearby_load",
        "total",
        "on_path",
    ),
    "routing": ("fill", "backlog", "distance", "detour", "volume"),
    "scheduler": (
        "offer",
        "pressure",
        "distance",
        "remaining",
        "rate",
        "fading",
        "sender_backlog",
        "receiver_backlog",
        "detour",
        "contention",
        "sender_share",
        "receiver_share",
        "age",
        "sender_load",
        "receiver_load",
        "device_share",
        "progress",
        "efficiency",
        "last_hop",
        "conflict_degree",
        "company",
        "air_progress",
        "air_efficiency",
        "volume",
    ),
}
# A second output weighs the virtual links for the bias, and can silence a link for the scheduler.
OUTPUTS = {"bias": 2, "modality": 1, "routing": 1, "scheduler": 2}


class Net(BaseModel):
    """A linear rule on the features, plus a hidden path with `rounds` of message passing."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    features: tuple[str, ...] = Field(min_length=1)
    hidden: int = Field(default=0, ge=0, le=256)
    rounds: int = Field(default=0, ge=0, le=16)
    outputs: int = Field(default=1, ge=1, le=2)
    offset: bool = True  # a constant term, which only some stages can feel

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parameters, by their names in the torch module."""
        inputs, hidden = len(self.features), self.hidden
        shapes: dict[str, tuple[int, ...]] = {"linear.weight": (self.outputs, inputs)}
        if self.offset:
            shapes["linear.bias"] = (self.outputs,)
        if hidden:
            shapes |= {"embed.weight": (hidden, inputs), "embed.bias": (hidden,)}
            for index in range(self.rounds):
                shapes[f"updates.{index}.weight"] = (hidden, 2 * hidden)
                shapes[f"updates.{index}.bias"] = (hidden,)
            shapes["head.weight"] = (self.outputs, hidden)
        return shapes


class Architecture(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    stages: dict[str, Net] = Field(min_length=1)
    # The traffic that the bias's load features assume: the scenario's, or equal between all pairs.
    demand: Literal["flows", "uniform"] = "flows"

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        for stage, net in self.stages.items():
            checks.one_of("stage", stage, FEATURES)
            checks.distinct("feature", net.features)
            for feature in net.features:
                checks.one_of(f"{stage} feature", feature, FEATURES[stage])
            checks.whole(f"the outputs of the {stage} stage", net.outputs, 1, OUTPUTS[stage])
            if net.rounds and (stage in ("modality", "routing") or not net.hidden):
                raise ValueError(f"this {stage} stage cannot pass messages, so rounds must be 0")
        return self

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {
            f"{stage}.{name}": shape
            for stage in FEATURES
            if stage in self.stages
            for name, shape in self.stages[stage].shapes().items()
        }


_FORMULA = {
    "bias": Net(features=("faded_rate", "price")),
    "modality": Net(features=("prospect", "rivals"), offset=False),
    "routing": Net(features=("fill", "volume"), offset=False),
    "scheduler": Net(
        features=("remaining", "fading", "contention", "sender_load", "air_efficiency", "volume"),
        offset=False,
    ),
}
AGENT_STAGES = {
    "gcn-lgs": ("scheduler",),
    "gnn-bias": ("bias",),
    "gnn-full": tuple(FEATURES),
    "formula": tuple(_FORMULA),
}


def architecture_of(
    agent: str, hidden: int = 8, rounds: int = 1, flows: bool = True
) -> Architecture:
    if checks.one_of("agent", agent, AGENT_STAGES) == "formula":
        return Architecture(stages=_FORMULA)
    # `gcn-lgs` uses only what a link can learn from its neighbours.
    unknown = () if flows and agent != "gcn-lgs" else ("volume",)
    stages = {}
    for stage in AGENT_STAGES[agent]:
        on_links = stage in ("bias", "scheduler")
        stages[stage] = Net(
            features=tuple(name for name in FEATURES[stage] if name not in unknown),
            hidden=hidden if on_links else hidden // 2,
            rounds=rounds if on_links and hidden else 0,
            outputs=OUTPUTS[stage],
            offset=on_links,
        )
    return Architecture(stages=stages, demand="flows" if flows else "uniform")
