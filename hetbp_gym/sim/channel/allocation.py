"""Building the arrays of a scenario's channel, which `fading` and `outcomes` work on."""

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.scenario import limits, seeds
from hetbp_gym.scenario.impairments import loss_by_link
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.own_channel import Recordings
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.scenario.wardens import snr_at_wardens
from hetbp_gym.sim.channel.budget import budget_of
from hetbp_gym.sim.channel.fading import noise_quantiles
from hetbp_gym.sim.data import layout
from hetbp_gym.sim.data.layered_graph import LayeredGraph

_MODELS = {"paper": layout.PAPER, "mean-keeping": layout.MEAN_KEEPING}


def identities(graph: LayeredGraph) -> Array:
    """Return a number for each radio of each link, (K, L), which selects its random stream.

    The number depends on the link's devices and modality, and not on its index. A link therefore
    fades in the same way under every policy, and after other links have appeared or vanished.
    """
    network = graph.network
    pair = network.link_source * limits.MAX_DEVICES + network.link_target
    return (pair * limits.MAX_MODALITIES + network.link_modality)[graph.radios]


def fading_keys(seed: int, identity: Array) -> Array:
    """Return the key of the fading stream for each of the `identities`, in the same shape."""
    return seeds.stream_keys(seeds.key(seed, seeds.Stream.FADING), identity)


def channel_of(scenario: Scenario, graph: LayeredGraph) -> layout.Channel:
    """Return the scenario's channel for the links of `graph`, with no rate drawn yet."""
    network, radios = graph.network, graph.radios
    return layout.Channel(
        recording=_places(scenario.recordings, network)[radios],
        recorded=scenario.recordings.rates,
        energy=graph.over_radios(network.link_energy),
        footprint=graph.over_radios(network.link_footprint),
        mean=np.where(radios >= 0, network.link_rate[radios], -np.inf),
        key=fading_keys(scenario.seed, identities(graph)),
        fork_slot=-1,
        former_key=np.zeros((0, 0), np.uint64),
        modality=network.link_modality[radios].astype(np.uint32),
        noise=noise_quantiles(scenario.fading_std, scenario.fading_clip),
        model=_MODELS[scenario.fading] if network.radio is None else layout.BUDGET,
        budget=budget_of(network, radios),
        loss=loss_by_link(scenario.loss, network)[radios] if scenario.loss else np.zeros((0, 0)),
        has_reception=scenario.reception is not None,
        snr_at_wardens=snr_at_wardens(scenario.wardens, network),
        drawn_in=np.full(graph.num_subnodes, -1, np.int32),
        rate=np.zeros(graph.num_links, np.int32),
        virtual_rate=np.zeros(graph.num_subnodes, np.int32),
        slow=np.zeros(graph.num_subnodes, bool),
        remainder=np.zeros(graph.num_subnodes),
    )


def _places(recordings: Recordings, network: Network) -> Array:
    """Return the start and length of each link's recording, (L + 1, 2).

    The length is 0 for a link without a recording. The last entry serves the index -1, which stands
    for a missing radio.
    """
    places = np.zeros((network.num_links + 1, 2), np.int64)
    if len(recordings.code):
        subnode, target = np.divmod(recordings.code, network.num_devices)
        source, modality = np.divmod(subnode, network.num_modalities)
        starts = recordings.length.cumsum() - recordings.length
        places[network.find_links(source, target, modality)] = np.c_[starts, recordings.length]
        places[-1] = 0
    return places
