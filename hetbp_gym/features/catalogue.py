"""The features of each stage, and what a device must know for each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from types import MappingProxyType
from typing import Any

from hetbp_gym import checks

# From the least to the most: a device's own state, its neighbours' and distance vectors; the
# demands as well; anything.
KNOWLEDGE = ("local", "flows", "global")


def most_knowing(labels: Iterable[str]) -> str:
    return max(labels, key=KNOWLEDGE.index, default=KNOWLEDGE[0])


@dataclass(frozen=True)
class Feature:
    """A column of a stage's observation.

    For one of your own, `function(state, rows)` gets the `SlotState` and the stage's rows, and
    returns a number for each row. `rows.link` and `rows.commodity` say what each row is (-1 where
    that does not apply), and `rows.ends` is its (2, rows) sending and receiving subnode.
    """

    name: str
    function: Callable[..., Any] | None = None
    knows: str = "global"
    meaning: str = ""

    def __post_init__(self) -> None:
        checks.of_type("a feature's name", self.name, str)
        checks.one_of("label", self.knows, KNOWLEDGE)
        if self.function is not None and not callable(self.function):
            raise ValueError(f"the feature {self.name!r} needs a function of (state, rows)")


def _listed(knows: str, **meanings: str) -> tuple[Feature, ...]:
    return tuple(Feature(name, None, knows, meaning) for name, meaning in meanings.items())


UNIFORM = "uniform_"
_LOAD = {
    "price": "the marginal cost of its airtime, after balancing",
    "exposure": "the crowding of all that it disturbs, after balancing",
    "crowding": "the airtime used near it, after balancing",
    "direct_crowding": "the same before balancing",
    "load": "its traffic, after balancing",
    "overall_load": "the mean crowding",
}
_VOLUME = _listed(
    "flows",
    volume="the commodity's expected packets against the mean",
    demand="the rates of its flows",
    burst="twice the share of its packets that come in bursts (plain)",
)

# A name fixes its definition for good, since checkpoints refer to it. The order is that in which
# the kernels write.
FEATURES: Mapping[str, tuple[Feature, ...]] = MappingProxyType(
    {
        "bias": (
            *_listed(
                "local",
                rate="long-term rate",
                faded_rate="the same, allowing for fading's floor at 0",
                conflict_degree="links in conflict",
                zone_size="subnodes near its ends",
                pair_share="its share of the rate between its two devices",
                peak_rate="r_max",
            ),
            *_listed("flows", **_LOAD, burstiness="the bursty share of traffic (plain)"),
            *_listed(
                "local",
                **{UNIFORM + name: f"`{name}` if all pairs had equal traffic" for name in _LOAD},
            ),
        ),
        "modality": _listed(
            "local",
            detour="the extra distance of leaving by this radio",
            onward_rate="the long-term rate of this radio's best link",
            prospect="this radio's heaviest offer with the device's packets, against the best's",
            backlog="the commodity's packets on the subnode",
            rivals="other commodities' packets on the subnode",
            nearby_load="packets on nearby subnodes",
            total="the commodity's packets on the device",
            on_path="1 if the detour is 0 (plain)",
            distance="B",
            virtual_rate="the cap of the virtual links into the subnode",
        ),
        "routing": (
            *_listed(
                "local",
                fill="packets, up to 2.5 r̄",
                backlog="all packets",
                distance="B",
                detour="the extra distance of leaving by this radio",
            ),
            *_VOLUME,
        ),
        "scheduler": (
            *_listed(
                "local",
                offer="packets offered",
                pressure="their pressure",
                distance="B at the sender",
                remaining="B at the receiver",
                rate="the rate in this slot",
                fading="that over the long-term rate",
                sender_backlog="the commodity's packets on the sending subnode",
                receiver_backlog="the same on the receiving subnode",
                detour="δ less the fall in B",
                contention="its weight over the sum of the largest at each nearby subnode",
                sender_share="its weight over the largest at the sender",
                receiver_share="its weight over the largest at the receiver",
                age="of the commodity's oldest packet on the device",
                sender_load="other commodities' packets on the sending device",
                receiver_load="the same on the receiving device; none at the destination",
                device_share="the sender's share of the commodity's packets on its device",
                progress="the fall in B (plain)",
                efficiency="that over δ (plain)",
                last_hop="1 into the destination (plain)",
                conflict_degree="links in conflict",
                company="1 if the receiving device holds the commodity (plain)",
                air_progress="`progress` by the air distance, a second distance vector (plain)",
                air_efficiency="`efficiency` by the air distance (plain)",
            ),
            *_VOLUME,
        ),
        "joint": (
            *_listed(
                "local",
                offer="the commodity's packets on the device, up to the rate",
                pressure="Q_i − Q_j + D_i − D_j",
                rate="the rate in this slot",
                distance="D at the sender",
                remaining="D at the receiver",
                sender_backlog="Q_i",
                receiver_backlog="Q_j",
                link_offer="the offers of all the link's pairs, up to the rate",
                contention="the link's weight over the sum of the largest at each nearby subnode",
                fading="the rate over the long-term rate",
                radio_rate="the mean rate of the radio's links in this slot",
                age="of the commodity's oldest packet on the device",
                sender_load="other commodities' packets on the sending device",
                receiver_load="the same on the receiving device; none at the destination",
                progress="the fall in D (plain)",
                efficiency="that over δ (plain)",
                last_hop="1 into the destination (plain)",
                conflict_degree="links in conflict",
                company="1 if the receiving device holds the commodity (plain)",
                on_radio="the share of Q_i that waits on this radio (plain)",
                air_progress="`progress` by the air distance, a second distance vector (plain)",
                air_efficiency="`efficiency` by the air distance (plain)",
            ),
            *_VOLUME,
        ),
    }
)
# With any of these, a bias has a row for each commodity on each link.
COMMODITY_FEATURES = (
    *_listed(
        "local",
        distance="the paper's B at the sender",
        remaining="the same at the receiver",
        detour="δ less the fall in that B",
    ),
    *_VOLUME,
)
# Every stage but the bias has these. A row's packets are its commodity's on the sending device.
TASK_FEATURES = _listed(
    "local",
    slack="the fewest slots left to one of its packets that is not late, up to 1000",
    late="the share of its packets that are late (plain)",
    priority="their mean priority",
    energy="what the link, or the queue's radio, spends in a slot of sending",
    relative_energy="the same on a scale that does not depend on the unit of energy",
)


def _sets(raw: str, local: str, flows: str, **more: str) -> Mapping[str, tuple[str, ...]]:
    sets = {"raw": raw, "local": local, "flows": flows, "global": flows, **more}
    return MappingProxyType({name: tuple(listed.split()) for name, listed in sets.items()})


_TOPOLOGY = "rate faded_rate conflict_degree zone_size pair_share peak_rate"
_LOADS = "price exposure crowding direct_crowding load overall_load"
_UNIFORM_LOADS = " ".join(UNIFORM + name for name in _LOADS.split())
_MODALITY = "detour onward_rate prospect backlog rivals nearby_load total on_path"
_ROUTING = "fill backlog distance detour"
_SCHEDULER = """offer pressure distance remaining rate fading sender_backlog receiver_backlog detour
    contention sender_share receiver_share age sender_load receiver_load device_share progress
    efficiency last_hop conflict_degree company air_progress air_efficiency"""
_JOINT = """offer pressure rate distance remaining sender_backlog receiver_backlog link_offer
    contention fading radio_rate age sender_load receiver_load progress efficiency last_hop
    conflict_degree company on_radio air_progress air_efficiency"""
_OF_AN_OFFER = "offer pressure rate distance remaining sender_backlog receiver_backlog"
_URGENCY = {"urgency": "slack late priority"}
# `raw` is what the paper's algorithm itself reads.
# These fix the shapes of released observations, so a new feature joins only new sets.
SETS = {
    "bias": _sets(
        "rate",
        f"{_TOPOLOGY} {_UNIFORM_LOADS}",
        f"{_TOPOLOGY} {_LOADS} burstiness {_UNIFORM_LOADS}",
        commodity="distance remaining detour",
    ),
    "modality": _sets("backlog total distance virtual_rate", _MODALITY, _MODALITY, **_URGENCY),
    "routing": _sets("backlog distance", _ROUTING, f"{_ROUTING} volume demand burst", **_URGENCY),
    "scheduler": _sets(_OF_AN_OFFER, _SCHEDULER, f"{_SCHEDULER} volume demand burst", **_URGENCY),
    "joint": _sets(_OF_AN_OFFER, _JOINT, f"{_JOINT} volume demand burst", **_URGENCY),
}

Choice = str | Iterable[str | Feature] | None


def feature_names(control: str) -> tuple[str, ...]:
    return tuple(feature.name for feature in FEATURES[control])


def offered(control: str) -> dict[str, Feature]:
    """A stage's built-in features by name, in the order in which they are worked out."""
    listed = FEATURES[checks.one_of("control", control, FEATURES)]
    more = COMMODITY_FEATURES if control == "bias" else TASK_FEATURES
    return {each.name: each for each in (*listed, *more)}


def choose(control: str, choice: Choice) -> tuple[Feature, ...]:
    """Names and `Feature`s as features. The name of a set stands for its features."""
    built_in = offered(control)
    entries = [choice or "local"] if isinstance(choice, str | Feature | None) else choice
    if not isinstance(entries, Iterable):
        raise ValueError(f"features must be a list of names and Features, not {choice!r:.60}")
    chosen: list[Feature] = []
    for entry in entries:
        if isinstance(entry, Feature) and entry.function is not None:
            if entry.name in (*feature_names(control), "raw", *KNOWLEDGE):
                raise ValueError(f"{entry.name!r} is a built-in name; give your feature another")
            chosen.append(entry)
        elif isinstance(entry, str) and entry in SETS[control]:
            chosen += [built_in[name] for name in SETS[control][entry]]
        else:
            name = entry.name if isinstance(entry, Feature) else entry
            chosen.append(
                built_in[checks.one_of(f"{control} feature", name, (*SETS[control], *built_in))]
            )
    if not chosen:
        raise ValueError("features must hold at least one feature")
    checks.distinct("feature", (feature.name for feature in chosen))
    return tuple(chosen)


def features_for(controls: Sequence[str], choice: Any) -> dict[str, Any]:
    """One choice for several stages. Each gets the sets and names that it has, and all `Feature`s
    of the user's."""
    if len(controls) == 1 or not choice:
        return dict.fromkeys(controls, choice)
    entries = [choice] if isinstance(choice, str | Feature) else list(choice)
    known = {control: (*SETS[control], *offered(control)) for control in controls}
    for entry in entries:
        if not isinstance(entry, Feature):
            checks.one_of("feature", entry, dict.fromkeys(chain(*known.values())))
    chosen = {
        control: [each for each in entries if isinstance(each, Feature) or each in names]
        for control, names in known.items()
    }
    for control in controls:
        if not chosen[control]:
            raise ValueError(f"none of the features is one of the {control} stage")
    return chosen
