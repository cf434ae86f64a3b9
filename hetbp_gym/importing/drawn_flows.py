"""Draws random flows for a network whose files give none."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.importing.report import ImportReport, count, some
from hetbp_gym.scenario import limits
from hetbp_gym.scenario.generator import Settings, random_flows
from hetbp_gym.scenario.interference import relation
from hetbp_gym.scenario.network import Network, link_arrays, with_links
from hetbp_gym.scenario.traffic import Flow

_NEARLY_DEAD = 1 / 50  # of the rate that the fastest quarter of a modality's links reach


def draw_flows(
    network: Network, drawn: dict[str, Any], seed: int, report: ImportReport
) -> Sequence[Flow]:
    """Random flows with the options in `drawn`.

    If any flow's only routes cross a nearly dead link, all flows are drawn again without those
    links.
    """
    most = limits.MAX_QUEUES // (network.num_devices * network.num_modalities)
    number, traffic = drawn.get("num_flows"), drawn.get("traffic", "mixed")
    if number is None and Settings().flow_count_range(network.num_devices)[1] > most:
        number = most
    elif number is not None and network.num_devices > most:
        checks.whole(f"num_flows among {network.num_devices:,} devices", number, 0, most)
    settings = {"num_flows": number, "rate": drawn.get("flow_rate")}
    flows = random_flows(network, traffic, seed, **settings)
    if (dead := _nearly_dead(network)).any():
        sound = with_links(
            network, (each[~dead] for each in link_arrays(network)), network.positions
        )
        if not _all_have_routes(flows, sound):
            flows = random_flows(sound, traffic, seed, **settings)
        slowest = np.flatnonzero(dead)[np.argsort(network.link_rate[dead], kind="stable")]
        names = (f"{network.link_name(link)} at {network.link_rate[link]:.3g}" for link in slowest)
        report.assumed.append(
            f"no random flow depends on the {count(dead.sum(), 'nearly dead link')}: {some(names)}"
        )
    report.assumed.append(
        f"{len(flows)} random flows of {traffic} traffic between devices that can reach each "
        "other (--flows, --num-flows, --traffic, --flow-rate, --seed)"
    )
    return flows


def _nearly_dead(network: Network) -> Array:
    """A mask of the links below one packet per slot that are also slow for their modality."""
    rates, dead = network.link_rate, np.zeros(network.num_links, bool)
    for modality in range(network.num_modalities):
        if (own := (network.link_modality == modality) & (rates > 0)).any():
            usual = np.percentile(rates[own], 75, method="higher")
            dead |= own & (rates < min(_NEARLY_DEAD * usual, 1))
    return dead


def _all_have_routes(flows: Sequence[Flow], network: Network) -> bool:
    pairs = np.column_stack([network.link_source, network.link_target])[network.link_rate > 0]
    links = relation(pairs, network.num_devices)
    part, beyond = connected_components(links, connection="strong")[1], defaultdict(list)
    for flow in flows:
        source, target = map(network.device_index, (flow.source, flow.target))
        if part[source] != part[target]:
            beyond[source].append(target)
    return all(
        np.isin(targets, breadth_first_order(links, source, return_predecessors=False)).all()
        for source, targets in beyond.items()
    )
