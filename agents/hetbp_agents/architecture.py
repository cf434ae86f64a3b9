"""The descriptions of models that checkpoints store, and those of the shipped agents."""

from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, model_validator

from hetbp_agents.traits import TRAITS
from hetbp_gym import checks
from hetbp_gym.toolkit import OFFERS_SHOWN, OUTPUT_RANGE, SETS, SPECS, STAGES, UNIFORM

# The inputs of the shipped networks. `Architecture.demand` chooses the kind of the load features.
INPUTS = {
    stage: tuple(name for name in SETS[stage]["flows"] if not name.startswith(UNIFORM))
    + TRAITS[stage].extra_inputs
    for stage in SPECS
}
ALL_INPUTS = {stage: names + TRAITS[stage].later_inputs for stage, names in INPUTS.items()}
LATER_FEATURES = ("demand", "burst", "energy")  # which the agents of the paper's networks lack
# Some models' outputs are clipped to this, so that an environment's actions can reproduce them.
LARGEST_OUTPUT = OUTPUT_RANGE - 0.5


class Net(BaseModel):
    """The sizes of one stage's shipped network.

    The network is a linear model of the features, plus a hidden path with `hidden` channels and
    `rounds` of message passing over the conflicts. The power stage's links never conflict. Its
    network instead runs `revisions` more times, on the interference that its last outputs would
    cause.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    features: tuple[str, ...] = Field(min_length=1)
    hidden: int = Field(default=0, ge=0, le=256)
    rounds: int = Field(default=0, ge=0, le=16)
    revisions: int = Field(default=0, ge=0, le=128)
    outputs: int = Field(default=1, ge=1, le=4)
    offset: bool = True  # whether there is a constant term, which affects only some stages
    per_device: int | None = Field(default=None, ge=1, le=256)  # as in `StageView`

    def inputs(self, layer: str) -> list[str]:
        """Return a name for each column of a matrix, by which two networks' columns are matched."""
        if layer in ("linear", "embed"):
            return list(self.features)
        kinds = ("own", "heard") if layer == "updates" else ("own",)
        return [f"{kind} {channel}" for kind in kinds for channel in range(self.hidden)]

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each parameter, by its name in `networks.LinkNet`."""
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


class SinrTest(BaseModel):
    """The parameters of the built-in SINR test `sinr-pairwise`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    caution: float = Field(ge=0, le=100)
    exact: int = Field(ge=0, le=1)
    any_power: int = Field(ge=0, le=1)


class Architecture(BaseModel):
    """A model made of shipped networks: one for each learned stage, and its built-in rules."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    stages: dict[str, Net] = Field(min_length=1)
    # The traffic that the bias's load features assume: the scenario's, or equal between all pairs.
    demand: Literal["flows", "uniform"] = "flows"
    sharing: bool = False  # as in `Policy`
    admission: float | None = Field(default=None, ge=1e-3, le=1e9)  # the v of drift-plus-penalty
    sinr_test: SinrTest | None = None

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        for stage, net in self.stages.items():
            checks.one_of("stage", stage, INPUTS)
            checks.distinct("feature", net.features)
            for feature in net.features:
                checks.one_of(f"{stage} feature", feature, ALL_INPUTS[stage])
            checks.whole(f"the outputs of the {stage} stage", net.outputs, 1, SPECS[stage].outputs)
            if net.rounds and not (TRAITS[stage].messages and net.hidden):
                raise ValueError(f"this {stage} stage cannot pass messages, so rounds must be 0")
            if net.revisions and stage != "power":
                raise ValueError(f"only the power stage revises its outputs, not the {stage}")
            if net.per_device and (stage != "scheduler" or net.rounds or net.outputs > 1):
                raise ValueError("only a scheduler with one output and no rounds is per device")
        return self

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each parameter, by names such as `scheduler.embed.weight`."""
        return {
            f"{stage}.{name}": shape
            for stage in INPUTS
            if stage in self.stages
            for name, shape in self.stages[stage].shapes().items()
        }


class Adaptation(BaseModel):
    """The description of a user's module and its wrapper, or of a linear baseline.

    The manual's page "The wrapper around your model" describes each field.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    module: str = Field(max_length=500)  # its name, for messages only; "" if there is none
    control: str = Field(pattern=f"^({'|'.join(SPECS)})$")
    features: tuple[str, ...] = Field(min_length=1, max_length=10_000)
    rivals: int = Field(ge=0, le=256)
    per_device: int | None = Field(ge=1, le=256)
    tap: str | None  # the submodule whose input is the last hidden layer
    width: int = Field(ge=1, le=100_000)  # the columns of that input and of the output
    outputs: int = Field(ge=1, le=4)
    knows: Literal["local", "global"] = "local"  # what the module needs beyond its features
    edges: bool = False  # whether the module receives `edge_attr`, and not None
    hetero: bool = False
    arguments: dict[str, JsonValue] = {}  # keywords for the class
    interferers: int = Field(default=0, ge=0, le=256)
    later_features: tuple[str, ...] = ()  # built-in ones whose names a user's feature may share
    linear: bool = False  # whether a linear model runs, in place of any module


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
    "gnn-full": STAGES,
    "formula": tuple(_FORMULA),
    "per-device": ("scheduler",),
    "generalist": STAGES,
    "linear-joint": ("bias", "joint"),
    "gnn-joint": ("bias", "joint"),
    "gnn-sinr": ("bias", "joint", "power"),
}
# The agents that are trained across the suite, with the rules that they add.
_ACROSS_TASKS: dict[str, dict[str, Any]] = {
    "generalist": {"sharing": True, "admission": 50.0},
    "linear-joint": {"admission": 20.0},
    "gnn-joint": {"admission": 20.0},
    "gnn-sinr": {"admission": 20.0, "sinr_test": SinrTest(caution=2, exact=1, any_power=1)},
}
_REVISIONS_IN_A_ROUND = 8


def architecture_of(
    agent: str, hidden: int = 8, rounds: int = 1, flows: bool = True
) -> Architecture:
    """Return the architecture of the shipped agent with this name.

    Stages whose nodes are not links get half of the `hidden` channels. If `flows` is false, the
    model gets no information about the scenario's flows.
    """
    checks.one_of("agent", agent, AGENT_STAGES)
    # The two schedulers use only what a link can learn from its neighbours.
    knows_volume = flows and AGENT_STAGES[agent] != ("scheduler",)
    unknown: tuple[str, ...] = () if knows_volume else ("volume",)
    if agent not in _ACROSS_TASKS or not flows:
        unknown += LATER_FEATURES
    inputs, stages = ALL_INPUTS if agent == "gnn-sinr" else INPUTS, {}
    for stage in AGENT_STAGES[agent]:
        has_messages = TRAITS[stage].messages
        offered = _FORMULA[stage].features if agent == "formula" else inputs[stage]
        features = tuple(name for name in offered if name not in unknown)
        if agent == "formula":
            stages[stage] = _FORMULA[stage].model_copy(update={"features": features})
        elif stage == "power":
            revisions = _REVISIONS_IN_A_ROUND * rounds if hidden else 0
            stages[stage] = Net(features=features, hidden=hidden // 2, revisions=revisions)
        elif agent == "per-device":
            stages[stage] = Net(
                features=features, hidden=hidden, offset=False, per_device=OFFERS_SHOWN
            )
        else:
            outputs = SPECS[stage].outputs
            channels = hidden if SPECS[stage].on_links else hidden // 2
            if (agent, stage) == ("gnn-sinr", "joint"):
                channels = 0  # they cost as much as the reference's episode, and `gnn-joint` ties
            stages[stage] = Net(
                features=features,
                hidden=channels,
                rounds=rounds if has_messages and channels else 0,
                outputs=outputs if agent in _ACROSS_TASKS else min(outputs, 2),
                offset=has_messages,
            )
    rules = _ACROSS_TASKS.get(agent, {})
    return Architecture(stages=stages, demand="flows" if flows else "uniform", **rules)
