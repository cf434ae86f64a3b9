"""Observations as graphs: for Gymnasium's `Graph` space, and for PyTorch Geometric."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.sparse import eye_array

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.observations import LINK_FEATURES, SUBNODE_FEATURES
from hetbp_gym.factories import require_extra
from hetbp_gym.scenario.interference import relation
from hetbp_gym.sim.graph import conflicts_among


def multilayer_graph(observation: Mapping[str, Array]) -> spaces.GraphInstance:
    """Subnodes, joined by the physical links and then by the virtual links.

    An edge has the link features and a last column that is 1 for a virtual link.
    """
    _check_structure(observation)
    nodes = observation["subnodes"][observation["subnode_mask"]]
    ends = observation["link_ends"][observation["link_mask"]]
    layers = int((observation["subnode_device"][: len(nodes)] == 0).sum())
    into = np.unique(ends[:, 0])
    virtual = [
        np.column_stack([into - into % layers + (into + turn) % layers, into])
        for turn in range(1, layers)
    ]
    edge_links = np.concatenate([ends, *virtual])
    edges = np.zeros((len(edge_links), len(LINK_FEATURES) + 1), np.float32)
    edges[: len(ends), :-1] = observation["links"][observation["link_mask"]]
    edges[len(ends) :, -1] = 1.0
    return spaces.GraphInstance(nodes, edges, edge_links)


def _check_structure(observation: Mapping[str, Array]) -> None:
    if "link_ends" not in observation or np.ndim(observation["link_ends"]) != 2:
        raise ValueError("a graph needs one environment's observation, made with structure=True")


class GraphObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Gives the multi-layer graph, without padding, as a `spaces.Graph` observation.

    Edge i is link i, so a value for each physical edge is the start of a scheduler's action.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.observation_space = spaces.Graph(
            node_space=spaces.Box(0.0, 1.0, (len(SUBNODE_FEATURES),), np.float32),
            edge_space=spaces.Box(-1.0, 1.0, (len(LINK_FEATURES) + 1,), np.float32),
        )

    def observation(self, observation: Any) -> spaces.GraphInstance:
        return multilayer_graph(observation)


def to_pyg(
    observation: Mapping[str, Array], graph: str = "multilayer", active: bool = False
) -> Any:
    """An observation as `torch_geometric.data.Data`.

    "multilayer": `x` for each subnode, `edge_index` and `edge_attr` as in `GraphObservation`.
    "conflict": `x` for each link, `edge_index` for each conflict, and `link`, each node's place
    in the action. With `active`, only links with an offer are nodes, which is far smaller.
    """
    checks.one_of("graph", graph, ("multilayer", "conflict"))
    require_extra("learn", "to_pyg", "torch", "torch_geometric")
    import torch
    from torch_geometric.data import Data

    if graph == "multilayer":
        nodes, edges, ends = multilayer_graph(observation)
        arrays = {"x": nodes, "edge_attr": edges, "edge_index": np.asarray(ends, np.int64).T}
    else:
        _check_structure(observation)
        offering = observation["links"][:, LINK_FEATURES.index("offer")] > 0
        links = np.flatnonzero(offering if active else observation["link_mask"])
        size = len(observation["subnodes"])
        pairs = relation(observation["nearby"], size)
        nearby = pairs + pairs.T + eye_array(size, dtype=bool)
        conflicts = conflicts_among(observation["link_ends"][links], nearby).tocoo()
        edge_index = np.array(conflicts.coords, np.int64)
        arrays = {"x": observation["links"][links], "edge_index": edge_index, "link": links}
    return Data(**{key: torch.from_numpy(np.ascontiguousarray(a)) for key, a in arrays.items()})
