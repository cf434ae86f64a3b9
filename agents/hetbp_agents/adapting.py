"""Wrapping a user's module: the checks of it, and the measurements that the wrapper needs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import hetbp_gym as hb
from hetbp_agents.adapter import (
    Adapter,
    activations_of,
    as_asked,
    new_directions,
    sample_graphs,
    samples_for,
)
from hetbp_agents.architecture import Adaptation
from hetbp_agents.building import (
    ModuleLike,
    arguments_for,
    build_on_cpu,
    name_of,
)
from hetbp_agents.parts import view_fields
from hetbp_agents.traits import TRAITS
from hetbp_agents.user_modules import checked_output
from hetbp_gym.toolkit import (
    Memories,
    clear_memory,
    deep_copy,
    reset_hooks,
    seeded,
)


def adapt(
    module: ModuleLike,
    view: hb.StageView,
    scenarios: Sequence[hb.Scenario],
    seed: int = 0,
    edges: bool = True,
    arguments: dict[str, Any] | None = None,
    outputs: int | None = None,
) -> Adapter:
    """Wrap `module`, with its mean, scale and mixing matrix measured under the reference.

    `seed` draws a class's initial weights, `edges` says whether the module receives `edge_attr`,
    and `arguments` are keywords for the class. The head is zero.
    """
    arguments = arguments_for(module, view, arguments)
    network = build_on_cpu(module, len(view.names), seed, arguments)
    graphs = sample_graphs(view, scenarios)
    if not graphs:
        raise ValueError(f"the {view.control} stage has nothing to decide in these scenarios")
    largest = max(graphs, key=lambda graph: len(graph.x)).to_pyg()
    if not edges:
        largest.edge_attr = None
    with torch.no_grad():
        with seeded(seed):
            _refuse_hidden_memory(network, largest)
        with seeded(seed):  # lazy layers draw their weights at the first call
            tap, width = _last_hidden_layer(network, view.control, largest)
        shape = Adaptation(
            module=name_of(module),
            **view_fields(view),
            edges=edges,
            arguments=arguments,
            hetero=view.hetero,
            tap=tap,
            width=width,
            interferers=view.interferers,
            outputs=outputs or TRAITS[view.control].outputs,
        )
        adapter, x = Adapter(network, shape), torch.cat([torch.tensor(each.x) for each in graphs])
        adapter.mean[:], spread = x.mean(dim=0), x.std(dim=0, correction=0)
        adapter.scale[:] = torch.where(spread > 1e-4, 1 / spread, 1.0)
        adapter.scale.clamp_(max=TRAITS[view.control].largest_scale)
        samples = samples_for(adapter, graphs)
        adapter.mix[:] = torch.tensor(new_directions(*activations_of(adapter, samples)))
        if _pools_globally(adapter, max(samples, key=lambda data: len(data.x))):
            adapter.shape = shape.model_copy(update={"knows": "global"})
    return adapter


def reads_edge_attr(
    module: ModuleLike,
    view: hb.StageView,
    scenarios: Sequence[hb.Scenario],
    arguments: dict[str, Any] | None = None,
) -> bool:
    """Return whether the module uses `edge_attr`, by testing if NaN there reaches its output."""
    graphs = [graph for graph in sample_graphs(view, scenarios) if graph.edge_index.size]
    network = build_on_cpu(module, len(view.names), 0, arguments_for(module, view, arguments))
    for data in (graph.to_pyg() for graph in graphs[:1]):
        data.edge_attr = torch.full_like(data.edge_attr, torch.nan)
        with torch.no_grad(), seeded(0):
            clear_memory(network)
            output = checked_output(view.control, network(as_asked(data)), len(data.x))
        return not output.isfinite().all()
    return False


def _refuse_hidden_memory(network: nn.Module, data: Any) -> None:
    clear_memory(network)
    if not reset_hooks(network):
        memories, twin = Memories(quiet=True), deep_copy(network)
        memories.call(twin, lambda own: own(as_asked(data.clone())))
        if memories.remembers(twin):
            raise ValueError(
                f"{name_of(network)} keeps a memory from call to call. To be trained, it needs a "
                "method reset() that clears it"
            )


def _last_hidden_layer(network: nn.Module, control: str, data: Any) -> tuple[str | None, int]:
    """Find the submodule whose input is the network's last hidden layer.

    It is the last one to be called that has parameters and receives a matrix with one row for each
    node. Return its name, or None, and the number of columns of that input and of the network's
    output together.
    """
    rows, found = len(data.x), []

    def note(name: str, layer: nn.Module, inputs: tuple) -> None:
        first = inputs[0] if inputs else None
        if isinstance(first, Tensor) and first.is_floating_point() and first.shape[:-1] == (rows,):
            found.append((name, first.shape[1]))

    layers = [(n, each) for n, each in network.named_modules() if n and [*each.parameters()]]
    hooks = [layer.register_forward_pre_hook(partial(note, name)) for name, layer in layers]
    try:
        columns = checked_output(control, network(as_asked(data.clone())), rows).shape[1]
    finally:
        for hook in hooks:
            hook.remove()
    tap, width = found[-1] if found else (None, 0)
    return tap, columns + width


def _pools_globally(adapter: Adapter, data: Any) -> bool:
    """Return whether the module combines nodes that no edge joins, as global pooling does.

    The test removes all edges, changes one node's features, and looks for a change at other nodes.
    """
    data = data.clone()
    data.edge_index = data.edge_index[:, :0]
    data.edge_attr = None if data.edge_attr is None else data.edge_attr[:0]
    data.ends = torch.arange(len(data.x)).expand(2, -1) % (int(data.nearby.max()) + 1)
    data.nearby = data.nearby[:, data.nearby[0] == data.nearby[1]]
    device = data.ends[0]
    if "queue_x" in data:  # each node gets a queue of its own
        device = data.queue_device = data.subnode_device[data.ends[0]]
        data.queue_x = data.queue_x.new_zeros(len(data.x), data.queue_x.shape[1])
        data.row_queues = torch.arange(data.row_queues.shape[1]).expand(2, -1)
    before = adapter.activations(data)[1]
    data.x[0] += 100
    others = (device != 0) & (data.batch == data.batch[0])
    return not torch.allclose(before[others], adapter.activations(data)[1][others], atol=1e-5)
