"""Observations as graphs, for Gymnasium and PyTorch Geometric, and a graph's outputs as actions."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.sparse import eye_array

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.envs.views.actions import OUTPUT_RANGE
from hetbp_gym.envs.views.carried import Carried
from hetbp_gym.envs.views.padded_layout import LINK_FEATURES, SUBNODE_FEATURES
from hetbp_gym.features.edges import no_edge_attr
from hetbp_gym.features.rivals import edges_of
from hetbp_gym.features.stage_graph import pyg, pyg_data
from hetbp_gym.scenario.interference import relation
from hetbp_gym.sim.data.layered_graph import conflicts_among


def multilayer_graph(observation: Mapping[str, Array]) -> spaces.GraphInstance:
    """Return a padded observation as a graph of subnodes, without the padding.

    The edges are the physical links and then the virtual links. Each has the link features, and a
    last column that is 1 for a virtual link.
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
    if not isinstance(observation, Mapping):
        raise ValueError("a compact observation holds no graph; use view='graph'")
    if "link_ends" not in observation or np.ndim(observation["link_ends"]) != 2:
        raise ValueError("a graph needs one environment's observation, made with structure=True")


def stage_graph(observation: Mapping[str, Any]) -> dict[str, Array]:
    """Return `x`, `edge_index`, `batch` and `ptr` for one or several graph-view observations."""
    mask = np.atleast_2d(observation["row_mask"]).astype(bool)
    keys = [key for key in ("x", "rivals", "interferers") if key in observation]
    x, *neighbours = (np.reshape(observation[key], (*mask.shape, -1))[mask] for key in keys)
    rivals = np.hstack(neighbours)
    ptr, batch = np.append(0, mask.sum(axis=1).cumsum()), np.nonzero(mask)[0]
    rivals = np.where(rivals >= 0, rivals + ptr[batch, None], -1).astype(np.int32)
    return {"x": x, "edge_index": edges_of(rivals), "batch": batch, "ptr": ptr}


class GraphObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """An environment wrapper that gives each observation as a `spaces.Graph`, without padding.

    Under the padded view, the nodes are the subnodes, with the columns `SUBNODE_FEATURES`. The
    edges are the physical links and then the virtual links. They have the columns `LINK_FEATURES`,
    and a last column that is 1 for a virtual link. Edge `i` is link `i`, so it corresponds to entry
    `i` of a scheduler's action.

    Under the graph view, the result is the observation graph, whose edges lead to each node from
    its conflict neighbours.

    Args:
        env: An environment with the graph view, or with the padded view and `structure=True`.

    Example:
        >>> import gymnasium as gym
        >>> env = hb.GraphObservation(gym.make("HetMuNet-v0", num_devices=20))
        >>> graph, info = env.reset(seed=0)
        >>> graph.nodes.shape, graph.edges.shape[1]
        ((60, 6), 11)
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        boxes = getattr(env.observation_space, "spaces", {})
        if "row_mask" in boxes:
            rows = spaces.Box(boxes["x"].low[0], boxes["x"].high[0], dtype=np.float32)
            self.observation_space = spaces.Graph(rows, spaces.Discrete(1))
            return
        self.observation_space = spaces.Graph(
            node_space=spaces.Box(0.0, 1.0, (len(SUBNODE_FEATURES),), np.float32),
            edge_space=spaces.Box(-1.0, 1.0, (len(LINK_FEATURES) + 1,), np.float32),
        )

    def observation(self, observation: Any) -> spaces.GraphInstance:
        """Convert one observation to a `GraphInstance`.

        Args:
            observation: An observation of the wrapped environment.
        """
        if "row_mask" not in observation:
            return multilayer_graph(observation)
        graph = stage_graph(observation)
        links = graph["edge_index"].T
        return spaces.GraphInstance(graph["x"], np.zeros(len(links), np.int64), links)


def carried_by(observation: Mapping[str, Any]) -> Carried | None:
    """Return the rest of the graph that a graph-view observation carries, if it still does."""
    return getattr(observation["rivals"], "carried", None)


def _rows_as_pyg(observation: Mapping[str, Any]) -> Any:
    """Convert a graph-view observation, with the rest of its graph if it still carries that."""
    carried, mask = carried_by(observation), np.atleast_2d(observation["row_mask"])
    rivals = np.ascontiguousarray(observation["rivals"], np.int32).reshape(*mask.shape, -1)
    joined = carried and len(carried.episodes) == len(mask) and carried.joined(rivals)
    counts = list(map(np.count_nonzero, mask))
    if not joined or counts != np.diff(joined[0]["ptr"]).tolist():
        return pyg_data().batch_of(stage_graph(observation), no_edge_attr)
    arrays, first_subnodes = joined
    # `x` is read from the observation, since an environment wrapper may have transformed it.
    padded = np.reshape(observation["x"], (*mask.shape, -1))
    x = np.concatenate([own[:count] for own, count in zip(padded, counts, strict=True)])
    batch = pyg_data().batch_of({"x": x, **arrays}, None, first_subnodes.tolist())
    if "device_x" in arrays:
        return pyg_data().as_hetero(batch, batched=np.ndim(observation["row_mask"]) == 2)
    return batch


def to_action(observation: Mapping[str, Any], values: Any) -> Array:
    """Turn a value for each node of a graph-view observation into the environment's padded action.

    Args:
        observation: An observation of the graph view, from one environment or from a vector.
        values: An array or a tensor with an entry for each node of `to_pyg(observation)`. Numbers
            are a model's outputs y, which are clipped to ±8. For the scheduler, minus infinity
            silences a link. Booleans are a schedule: the links that are true transmit, and the
            others are silenced.

    Returns:
        A continuous action, as float32 in the shape of `observation["row_mask"]`.

    Raises:
        ValueError: If the shape is wrong, if an output is NaN, or if a schedule has a conflict.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("HetMuNet-v0", view="graph", num_devices=20)
        >>> observation, info = env.reset(seed=0)
        >>> outputs = 0.5 * hb.to_pyg(observation).x[:, 0]
        >>> observation, *_ = env.step(hb.to_action(observation, outputs))
    """
    if not isinstance(observation, Mapping) or "row_mask" not in observation:
        raise ValueError("to_action needs an observation of view='graph'")
    mask = np.asarray(observation["row_mask"], bool)
    values = values.detach().cpu().numpy() if hasattr(values, "detach") else values
    values = checks.numeric_array("values", values)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    checks.numeric_array("values, with an entry for each node,", values, (int(mask.sum()),))
    action = np.zeros(mask.shape, np.float32)
    if values.dtype == bool:
        _check_schedule(observation, np.ascontiguousarray(values))
        action[mask] = values - 1.0
    elif np.isnan(values).any():
        raise ValueError("values must not hold NaN")
    else:  # only minus infinity may reach the action -1
        action[mask] = np.where(values == -np.inf, -1, (values / OUTPUT_RANGE).clip(-0.999, 1))
    return action


def _check_schedule(observation: Mapping[str, Any], schedule: Array) -> None:
    carried = carried_by(observation)
    if carried is None:
        raise ValueError(
            "a schedule needs the observation as the environment returned it, with its graph"
        )
    if (control := carried.stage.control) != "scheduler":
        raise ValueError(f"a schedule is an action of the scheduler, not of the {control}")
    if conflict := carried.conflict_in(schedule):
        raise ValueError(
            f"the schedule has the nodes {conflict[0]} and {conflict[1]}, which conflict"
        )


def to_pyg(observation: Any, graph: str = "multilayer", active: bool = False) -> Any:
    """Convert an environment's observation to PyTorch Geometric data, without the padding.

    Under the graph view, the result is a `Batch` of the observation graph, with the fields of a
    `StageGraph`, and the other arguments have no effect. It can be split by `to_data_list`, indexed
    and batched again. With `hetero=True`, it is the heterogeneous graph. The observation may have
    been deep-copied, pickled or indexed by environment. If its arrays were copied into other ones,
    as by `SyncVectorEnv` or Stable-Baselines3, it gives only `x` and `edge_index`.

    Args:
        observation: An observation of the padded or the graph view, from one environment or
            from a vector; a list of observations; or what `GraphObservation` returns.
        graph: Which graph to build from the padded view. "multilayer" has `x` for each subnode,
            and `edge_index` and `edge_attr` for the links, as in `GraphObservation`. "conflict"
            has `x` for each link, `edge_index` for the conflicts, and `link`, which is each
            node's index in the action.
        active: Whether the conflict graph has only the links with an offer, which makes it far
            smaller.

    Returns:
        A `torch_geometric.data.Data`, or a `Batch` for the graph view, a vector or a list.

    Raises:
        ValueError: If the observation holds no graph, as under the compact view or with
            `structure=False`.

    Example:
        >>> import gymnasium as gym
        >>> observation, info = gym.make("HetMuNet-v0", num_devices=20).reset(seed=0)
        >>> tuple(hb.to_pyg(observation).x.shape)
        (60, 6)
        >>> tuple(hb.to_pyg(observation, "conflict", active=True).x.shape)
        (25, 10)
    """
    checks.one_of("graph", graph, ("multilayer", "conflict"))
    (torch, data), unpadded = pyg(), isinstance(observation, spaces.GraphInstance)
    if isinstance(observation, tuple | list) and not unpadded:
        if not observation:
            raise ValueError("there is no observation to convert")
        return data.Batch.from_data_list([to_pyg(each, graph, active) for each in observation])
    if isinstance(observation, Mapping) and np.ndim(observation.get("link_ends", ())) == 3:
        rows = zip(*observation.values(), strict=True)  # one for each environment of a vector
        return to_pyg([dict(zip(observation, row, strict=True)) for row in rows], graph, active)
    if isinstance(observation, Mapping) and "row_mask" in observation:
        return _rows_as_pyg(observation)
    if unpadded and graph == "conflict":
        raise ValueError("GraphObservation drops the conflicts; convert the plain observation")
    if graph == "multilayer":
        nodes, edges, ends = observation if unpadded else multilayer_graph(observation)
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
    return data.Data(**{k: torch.from_numpy(np.ascontiguousarray(a)) for k, a in arrays.items()})
