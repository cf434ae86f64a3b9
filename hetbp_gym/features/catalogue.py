"""The built-in features of each stage, their sets, and what a device must know for each."""

from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from types import MappingProxyType
from typing import Any

from hetbp_gym import checks

# The labels of what a device must know, from the least to the most: its neighbourhood and the
# distances that routing messages give; also every flow's endpoints and rate; the whole network.
KNOWLEDGE = ("local", "flows", "global")


def most_knowing(labels: Iterable[str]) -> str:
    """Return the most demanding of the labels, or "local" if there are none."""
    return max(labels, key=KNOWLEDGE.index, default=KNOWLEDGE[0])


@dataclass(frozen=True)
class Feature:
    """One input value of each node of an observation graph: a column of `StageGraph.x`.

    The built-in features are listed in `FEATURES`, and are chosen by name. Make a `Feature` to add
    one of your own.

    Args:
        name: The name of the column. For a feature of your own, it must not be one of the stage's
            names in `FEATURES`, or "raw", "local", "flows" or "global".
        function: `function(state, nodes)` returns a finite number for each of one episode's n
            nodes, in an array of shape (n,). `state` is the `SlotState`. `nodes.link` and
            `nodes.commodity`, of shape (n,), give each node's link and commodity, or -1 if it has
            none. `nodes.ends`, of shape (2, n), gives its sending and its receiving subnode. The
            function is `None` for a built-in feature.
        knows: What a device must know to compute the feature: "local" (its neighbourhood), "flows"
            (also every flow's endpoints and rate) or "global" (the whole network).
        meaning: A short description for readers. It has no effect.

    Raises:
        ValueError: If `knows` is not one of the three labels, or `function` cannot be called.

    Example:
        >>> def layer_of_link(state, nodes):
        ...     return state.graph.link_layer[nodes.link]
        >>> layer = hb.Feature("layer", layer_of_link, knows="local")
        >>> hb.StageView("scheduler", ["offer", layer]).names
        ('offer', 'layer')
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
    "price": "the marginal cost of the link's airtime",
    "exposure": "the crowding of the subnodes that the link disturbs",
    "crowding": "the airtime used near the link",
    "direct_crowding": "the airtime used near the link before traffic is balanced",
    "load": "the traffic on the link",
    "overall_load": "the mean crowding of all links",
}
_TO_WARDENS = "the exposure to the wardens of sending for one slot at full power"
_VOLUME = _listed(
    "flows",
    volume="the commodity's expected packets relative to the mean",
    demand="the commodity's arrival rate",
    burst="the share of the commodity's packets that come in bursts",
)

# A feature's definition must never change, since checkpoints refer to it by name. The order of the
# features is declared here alone. The sets and the kernels' indices follow from it.
FEATURES: Mapping[str, tuple[Feature, ...]] = MappingProxyType(
    {
        "bias": (
            *_listed(
                "local",
                rate="the link's long-term rate",
                faded_rate="the link's long-term rate, allowing for fading",
                conflict_degree="the number of the link's conflict neighbours",
                zone_size="the number of subnodes near the link's ends",
                pair_share="the link's share of the rate between its two devices",
                peak_rate="the largest long-term rate in the network",
            ),
            *_listed("flows", **_LOAD, burstiness="the bursty share of the traffic"),
            *_listed(
                "local",
                **{
                    UNIFORM + name: f"{text}, under uniform traffic" for name, text in _LOAD.items()
                },
                warden_exposure=_TO_WARDENS,
            ),
        ),
        "modality": _listed(
            "local",
            detour="the extra distance of leaving the device by this radio",
            onward_rate="the long-term rate of the radio's best link towards the destination",
            prospect="the radio's best possible offer relative to the best radio's",
            backlog="the commodity's packets on the subnode",
            rivals="other commodities' packets on the subnode",
            nearby_load="the packets on the other subnodes nearby",
            total="the commodity's packets on the device",
            on_path="whether a shortest path leaves the device by this radio",
            distance="the distance to the destination",
            virtual_rate="the packets that a virtual link can move to the subnode",
        ),
        "routing": (
            *_listed(
                "local",
                fill="the packets in the queue, up to what a fast link carries in a slot",
                backlog="the packets in the queue",
                distance="the distance to the destination",
                detour="the extra distance of leaving the device by this radio",
            ),
            *_VOLUME,
        ),
        "scheduler": (
            *_listed(
                "local",
                offer="the packets offered",
                pressure="the pressure of the offer",
                distance="the distance from the sender to the destination",
                remaining="the distance from the receiver to the destination",
                rate="the link's rate in this slot",
                fading="the link's rate in this slot relative to its long-term rate",
                sender_backlog="the commodity's packets on the sending subnode",
                receiver_backlog="the commodity's packets on the receiving subnode",
                detour="the extra distance of a path through the link",
                contention="the offer's weight relative to the offers nearby",
                sender_share="the offer's weight relative to the heaviest at the sender",
                receiver_share="the offer's weight relative to the heaviest at the receiver",
                age="the age of the packet at the head of the queue",
                sender_load="other commodities' packets on the sending device",
                receiver_load="other commodities' packets on the receiving device",
                device_share="the sending subnode's share of its device's queue",
                progress="the distance gained by the hop",
                efficiency="the distance gained relative to the link's length",
                last_hop="whether the hop delivers the packets",
                conflict_degree="the number of the link's conflict neighbours",
                company="whether the receiving device holds the commodity",
                air_progress="the air distance gained by the hop",
                air_efficiency="the air distance gained relative to the link's air length",
            ),
            *_VOLUME,
        ),
        "joint": (
            *_listed(
                "local",
                offer="the commodity's packets on the device, up to the link's rate",
                pressure="the commodity's pressure between the two devices",
                rate="the link's rate in this slot",
                distance="the distance from the sending device to the destination",
                remaining="the distance from the receiving device to the destination",
                sender_backlog="the commodity's packets on the sending device",
                receiver_backlog="the commodity's packets on the receiving device",
                link_offer="the packets of all commodities that the link could send",
                contention="the link's weight relative to the links nearby",
                fading="the link's rate in this slot relative to its long-term rate",
                radio_rate="the mean rate of the sending radio's links in this slot",
                age="the age of the packet at the head of the queue",
                sender_load="other commodities' packets on the sending device",
                receiver_load="other commodities' packets on the receiving device",
                progress="the distance gained by the hop",
                efficiency="the distance gained relative to the link's length",
                last_hop="whether the hop delivers the packets",
                conflict_degree="the number of the link's conflict neighbours",
                company="whether the receiving device holds the commodity",
                on_radio="the sending subnode's share of its device's queue",
                air_progress="the air distance gained by the hop",
                air_efficiency="the air distance gained relative to the link's air length",
            ),
            *_VOLUME,
        ),
        "power": _listed(
            "local",
            offer="the packets that the link sends",
            pressure="the pressure of the offer",
            rate="the link's rate in this slot",
            headroom="the link's SNR at full power relative to the SINR that its packets need",
            interference="the interference at the receiver if all scheduled links use full power",
            harm="the link's interference on the other scheduled links, relative to their headroom",
            excess_snr="the link's SNR at full power relative to the least that gives it a rate",
        ),
    }
)
# With any of these, the bias's graph has a node for each commodity on each link.
COMMODITY_FEATURES = (
    *_listed(
        "local",
        distance="the distance from the sender to the destination",
        remaining="the distance from the receiver to the destination",
        detour="the extra distance of a path through the link",
    ),
    *_VOLUME,
)
# Every stage but the bias has these. They describe the node's commodity on its sending device.
TASK_FEATURES = _listed(
    "local",
    slack="the time left to the most urgent packet that can still be on time",
    late="the share of the queue's packets that are late",
    priority="the mean priority of the queue's packets",
    energy="the energy of sending for one slot, in the scenario's unit",
    relative_energy="the energy of sending for one slot, on a scale without a unit",
    warden_exposure=_TO_WARDENS,
)


def indices_of(features: Sequence[Feature]) -> Any:
    """Return each feature's index as a field of a named tuple, which is a constant to a kernel."""
    indices: Any = namedtuple("Indices", [feature.name for feature in features])  # type: ignore[misc]
    return indices(*range(len(features)))


def feature_names(control: str) -> tuple[str, ...]:
    """Return the names in `FEATURES[control]`, in the order in which the kernels write them."""
    return tuple(feature.name for feature in FEATURES[control])


def _sets(control: str, raw: str, last: str, **more: str) -> Mapping[str, tuple[str, ...]]:
    """Return a stage's sets of features.

    "flows" and "global" have the features up to `last`, and "local" has the local ones among them.
    """
    features = FEATURES[control][: feature_names(control).index(last) + 1]
    every = tuple(feature.name for feature in features)
    local = tuple(feature.name for feature in features if feature.knows == "local")
    sets = {"raw": tuple(raw.split()), "local": local, "flows": every, "global": every}
    return MappingProxyType(sets | {name: tuple(names.split()) for name, names in more.items()})


_OF_AN_OFFER = "offer pressure rate distance remaining sender_backlog receiver_backlog"
_URGENCY = "slack late priority"
# `raw` is what the paper's algorithm itself reads. These sets fix the shapes of released
# observations, so a new feature goes after `last`, and joins only new sets.
SETS = {
    "bias": _sets("bias", "rate", UNIFORM + "overall_load", commodity="distance remaining detour"),
    "modality": _sets(
        "modality", "backlog total distance virtual_rate", "on_path", urgency=_URGENCY
    ),
    "routing": _sets("routing", "backlog distance", "burst", urgency=_URGENCY),
    "scheduler": _sets("scheduler", _OF_AN_OFFER, "burst", urgency=_URGENCY),
    "joint": _sets("joint", _OF_AN_OFFER, "burst", urgency=_URGENCY),
    "power": _sets("power", "offer pressure rate headroom", "harm", urgency=_URGENCY),
}

Choice = str | Iterable[str | Feature] | None


def offered(control: str) -> dict[str, Feature]:
    """Return all of a stage's built-in features by name, in the order of their computation."""
    listed = FEATURES[checks.one_of("control", control, FEATURES)]
    more = COMMODITY_FEATURES if control == "bias" else TASK_FEATURES
    return {each.name: each for each in (*listed, *more)}


def choose(control: str, choice: Choice) -> tuple[Feature, ...]:
    """Return the features that a `features=` argument names, with each set expanded."""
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
    """Divide one `features=` argument among several stages.

    Each stage gets the sets and names that it has, and all of the user's own `Feature` objects.
    """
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
