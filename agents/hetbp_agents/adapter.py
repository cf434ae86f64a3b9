"""The wrapper that `hetbp train` puts around a user's module.

With the features x, and the module's output and last hidden layer together as `own`:

    z = (x - mean) * scale
    basis = [z, [z, own, 1] @ mix, 1]
    output = clip(basis @ head.T, -7.5, 7.5)

The head starts at zero, so training starts from the reference. Exploration perturbs only the head,
so one forward pass of the module serves episodes with different noise. The manual's page "The
wrapper around your model" explains each term.
"""

import copy
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import HeteroData

import hetbp_gym as hb
from hetbp_agents.architecture import LARGEST_OUTPUT, Adaptation
from hetbp_agents.building import (
    ModuleLike,
    build_on_cpu,
    load_weights,
    name_of,
    weights_of,
)
from hetbp_agents.parts import StoredModule
from hetbp_agents.traits import WITH_UNIT
from hetbp_agents.user_modules import Device, TorchModel, checked_output
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import (
    SPECS,
    clear_memory,
    differ,
    no_edge_attr,
    pyg_data,
    reset_hooks,
    seeded,
)

MODULE_RATE = 0.03  # under PPO, the module's learning rate as a share of the head's
_DIRECTIONS = 8  # columns of the mixing matrix; fixed, so that all modules explore alike
_MODULE_SPREAD = 0.5  # the standard deviation of each direction; a feature's is 1
_SAMPLED_SLOTS = 10


class Adapter(nn.Module):
    """A user's module inside the wrapper.

    Its state holds `network` (the module), `mean` and `scale` (features,), `mix` (features + width
    + 1, 8) and `head` (outputs, features + 9). `width` is the number of columns of the module's
    output and its last hidden layer together.
    """

    mean: Tensor
    scale: Tensor
    mix: Tensor

    def __init__(self, network: nn.Module, shape: Adaptation) -> None:
        super().__init__()
        self.network, self.shape = network, shape
        features = len(shape.features)
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("scale", torch.ones(features))
        self.register_buffer("mix", torch.zeros(features + shape.width + 1, _DIRECTIONS))
        self.head = nn.Parameter(torch.zeros(shape.outputs, features + _DIRECTIONS + 1))
        self.remembers = bool(reset_hooks(network))
        self.in_episode = False
        self.eval()
        if self.remembers:
            self.reset = self._begin_episode

    def _begin_episode(self) -> None:
        self.in_episode = True

    def train(self, mode: bool = True) -> "Adapter":
        """Stay in evaluation mode, whatever `mode` is."""
        # Dropout would make the outputs random, and batch statistics would mix the episodes.
        return super().train(False)

    def activations(self, data: Any, seed: int | None = 0) -> tuple[Tensor, Tensor]:
        """Return the standardised features, and the module's output with its last hidden layer.

        The shapes are (nodes, features) and (nodes, width). A module that draws random numbers
        draws them from `seed`, so that equal inputs give equal outputs. With None, it continues the
        draws of the episode or of the training step.
        """
        with nullcontext() if seed is None else seeded(seed):
            return self._activations(data)

    def _activations(self, data: Any) -> tuple[Tensor, Tensor]:
        if self.remembers and not self.in_episode:  # a graph outside an episode has no history
            clear_memory(self.network)
        data = copy.copy(data)
        nodes = nodes_of(data)
        x = (nodes.x - self.mean) * self.scale
        nodes.x, tapped = x.clone(), []  # a module may change its input in place
        if not self.shape.edges and vars(data).get("later") is not no_edge_attr:
            data.edge_attr = None
        layer = self.network.get_submodule(self.shape.tap or "")
        with layer.register_forward_pre_hook(lambda _, inputs: tapped.extend(inputs[:1])):
            output = checked_output(self.shape.control, self.network(as_asked(data)), len(x))
        return x, torch.cat([output, *tapped[-1:]] if self.shape.tap else [output], dim=1).float()

    def basis(self, data: Any, seed: int | None = 0) -> Tensor:
        """Return the head's input, (nodes, features + 9). `seed` is as in `activations`."""
        x, own = self.activations(data, seed)
        ones = x.new_ones(len(x), 1)
        return torch.cat([x, torch.cat([x, own, ones], dim=1) @ self.mix, ones], dim=1)

    @property
    def readout(self) -> Tensor:
        """The mixing matrix and the head as one matrix, (features + width + 1, outputs).

        It maps the two results of `activations`, and a constant 1, to the output before clipping.
        """
        head, features = self.head.detach().T, len(self.mean)
        readout = self.mix @ head[features:-1]
        readout[:features] += head[:features]
        readout[-1] += head[-1]
        return readout

    def head_of(self, rule: Array) -> Array:
        """Return the head that reproduces a linear model of the unstandardised features.

        `rule` is (outputs, features + 1), with the constant term in its last column.
        """
        mean, scale = self.mean.cpu().numpy(), self.scale.cpu().numpy()
        head = np.zeros(self.head.shape, np.float32)
        head[:, : len(mean)], head[:, -1] = rule[:, :-1] / scale, rule[:, -1] + rule[:, :-1] @ mean
        return head

    @torch.no_grad()
    def read_out_by(self, readout: Tensor) -> None:
        """Store `readout` in the mixing matrix, and let the head only select its columns.

        All wrappers in this form have the same head, so their weights can be averaged.
        """
        features, outputs = len(self.mean), len(self.head)
        self.mix.zero_()[:, :outputs] = readout
        self.head.zero_()[:, features : features + outputs] = torch.eye(outputs)

    @torch.no_grad()
    def renew_directions(self, samples: Sequence[Any]) -> None:
        """Refit the mixing matrix and the head on `samples`, without changing the output.

        The first columns of the new mixing matrix give the output's non-linear part.
        """
        x, own = activations_of(self, samples)
        readout, features, outputs = self.readout.cpu().double().numpy(), x.shape[1], len(self.head)
        of_layers = readout[features:-1]
        found = new_directions(x, np.hstack([own @ of_layers, own]), outputs)
        mix = np.delete(found, np.s_[features : features + outputs], axis=0)
        mix[features:-1] += of_layers @ found[features : features + outputs]
        inputs = np.column_stack([x, own, np.ones(len(x))])
        basis = np.column_stack([x, inputs @ mix, np.ones(len(x))])
        self.head[:] = torch.tensor(np.linalg.lstsq(basis, inputs @ readout, rcond=1e-6)[0].T)
        self.mix[:] = torch.tensor(mix)

    @torch.no_grad()
    def is_linear(self, samples: Sequence[Any]) -> bool:
        """Return whether the module's output and last hidden layer are linear in the features."""
        x, own = activations_of(self, samples)
        return bool((_beyond_linear(x, own)[1].std(axis=0) <= 1e-4 * own.std(axis=0) + 1e-6).all())

    @torch.no_grad()
    def mixes_episodes(self, graphs: Sequence[hb.StageGraph]) -> bool:
        """Return whether the module's output for an episode depends on the others in a batch.

        The graph with the most episodes and nodes is compared with each of its episodes alone. The
        head is left out of the comparison, since it starts at zero.
        """

        def outputs(graph: hb.StageGraph) -> Array:
            return self.activations(graph.to_pyg(lazy=True).to(self.head.device))[1].cpu().numpy()

        graph = max(graphs, key=lambda each: (len(set(each.ptr)), len(each.x)), default=None)
        if graph is None or len(graph.ptr) < 3:
            return False
        return differ(outputs(graph), np.vstack([outputs(each) for each in episodes_of(graph)]))

    def forward(self, data: Any) -> Tensor:
        """Return the clipped outputs, (nodes, outputs), for a PyG graph."""
        for feature in WITH_UNIT.keys() & self.shape.later_features:
            self._warn_of_another_unit(nodes_of(data).x, feature)
        return bounded(self.basis(data, seed=None) @ self.head.T)

    def _warn_of_another_unit(self, x: Tensor, feature: str) -> None:
        """Warn if a feature's values are so far from those of training that their unit must differ.

        The feature is a logarithm. This allows three standard deviations, and then a factor of 10.
        """
        column, (quantities, unit_free, _) = self.shape.features.index(feature), WITH_UNIT[feature]
        if (x[:, column].mean() - self.mean[column]).abs() > 3 / self.scale[column] + np.log(10):
            warnings.warn(
                f"this scenario's {quantities} are far outside the range that the model was "
                "trained on. Give them in the unit of training, or train on the feature "
                f"{unit_free!r}",
                stacklevel=2,
            )


def nodes_of(data: Any) -> Any:
    """Return the store of the nodes that get an output, in a plain or a heterogeneous graph."""
    return data["row"] if isinstance(data, HeteroData) else data


def episodes_of(graph: hb.StageGraph) -> list[hb.StageGraph]:
    """Split a batch into one graph for each episode, leaving out those without nodes."""
    return [graph.episode(index) for index in np.flatnonzero(np.diff(graph.ptr)).tolist()]


def samples_for(adapter: Adapter, graphs: Sequence[hb.StageGraph]) -> list[Any]:
    """Convert the graphs to PyG data, with one episode in each if the module would mix them."""
    if adapter.mixes_episodes(graphs):
        graphs = [each for graph in graphs for each in episodes_of(graph)]
    return [graph.to_pyg() for graph in graphs]


def activations_of(adapter: Adapter, samples: Sequence[Any]) -> tuple[Array, Array]:
    """Return the wrapper's `activations` for all the samples' nodes, as float64 arrays."""
    on_device = (copy.copy(data).to(adapter.head.device) for data in samples)
    x, own = map(torch.cat, zip(*map(adapter.activations, on_device), strict=True))
    if not own.isfinite().all():
        raise ValueError(f"the {adapter.shape.control} model's output holds NaN or infinity")
    return x.cpu().double().numpy(), own.cpu().double().numpy()


def as_asked(data: Any) -> Any:
    """Return the graph as the module takes it, which is heterogeneous if its view is."""
    return pyg_data().as_hetero(data) if "queue_x" in data else data


def bounded(output: Tensor) -> Tensor:
    """Clip the output to ±7.5. NaN and infinity become NaN, so that they are still reported."""
    return output.clamp(-LARGEST_OUTPUT, LARGEST_OUTPUT) + 0 * output


def sample_graphs(view: hb.StageView, scenarios: Sequence[hb.Scenario]) -> list[hb.StageGraph]:
    """Run the scenarios with zero outputs, and return the stage's graphs in about ten slots."""
    graphs: list[hb.StageGraph] = []
    calls = 0
    stride = 1 if SPECS[view.control].per_episode else max(scenarios[0].slots // _SAMPLED_SLOTS, 1)

    def record(graph: hb.StageGraph) -> Array:
        nonlocal calls
        if calls % stride == stride // 2 or not graphs:
            graphs.append(graph)
        calls += 1
        return np.zeros(len(graph.x))

    hb.simulate_many(scenarios, hb.ModelStage(view, record).policy())
    return graphs


def _beyond_linear(x: Array, own: Array) -> tuple[Array, Array]:
    """Fit `own` linearly to (x, 1) by least squares, and return the coefficients and residuals."""
    linear = np.column_stack([x, np.ones(len(x))])
    fitted = np.linalg.lstsq(linear, own, rcond=1e-6)[0]
    return fitted, own - linear @ fitted


def new_directions(x: Array, own: Array, outputs: int = 1) -> Array:
    """Return a mixing matrix, which maps (x, own, 1) to what the module adds to a linear model.

    The first directions are the non-linear parts of the first `outputs` columns of `own`. The
    others are the principal components of the remaining columns' non-linear parts. Each has the
    standard deviation `_MODULE_SPREAD`.
    """
    fitted, rest = _beyond_linear(x, own)
    _, spreads, axes = np.linalg.svd(rest[:, outputs:] / len(x) ** 0.5, full_matrices=False)
    chosen = np.zeros((own.shape[1], _DIRECTIONS))
    floor = 1e-3 * own.std() + 1e-12  # below this, a direction is rounding error
    for index, spread in enumerate(rest[:, :outputs].std(axis=0)):
        chosen[index, index] = 1 / spread if spread > floor else 1.0
    for index in range(min(int((spreads > floor).sum()), _DIRECTIONS - outputs)):
        chosen[outputs:, index + outputs] = axes[index] / spreads[index]
    return _MODULE_SPREAD * np.vstack([-fitted[:-1] @ chosen, chosen, -fitted[-1:] @ chosen])


@dataclass(frozen=True, eq=False)
class ModuleModel(StoredModule):
    """A wrapper's stored description and weights, with the user's code that they belong to."""

    module: ModuleLike
    device: Device = "cpu"

    @staticmethod
    def weights_of(adapter: Adapter) -> dict[str, Array]:
        """Return a copy of the wrapper's state, by the names that a checkpoint uses."""
        return weights_of(adapter)

    def samples(self, scenarios: Sequence[hb.Scenario]) -> list[Any]:
        """Return some of the model's PyG graphs, from these scenarios under the reference."""
        return samples_for(self.adapter(), sample_graphs(self.view(), scenarios))

    def adapter(self) -> Adapter:
        """Build the wrapper on the CPU with these weights. Raise ValueError if they do not fit."""
        module, shape = self.module, self.architecture
        arguments = {} if isinstance(module, nn.Module) else shape.arguments
        adapter = Adapter(build_on_cpu(module, len(shape.features), 0, arguments), shape)
        expected = adapter.state_dict(keep_vars=True)
        faults = [f"it lacks {name}" for name in expected.keys() - self.weights.keys()]
        faults += [f"the class has no {name}" for name in self.weights.keys() - expected.keys()]
        for name in expected.keys() & self.weights.keys():
            lazy, stored = nn.parameter.is_lazy(expected[name]), self.weights[name].shape
            if not lazy and tuple(expected[name].shape) != stored:
                faults.append(f"{name} is {stored}, and {tuple(expected[name].shape)} in the class")
        if faults:
            listed = "; ".join(sorted(faults)[:3]).replace("network.", "")
            raise ValueError(
                f"trained with {shape.module}, it does not fit {name_of(module)}: {listed}"
            )
        load_weights(adapter, self.weights)
        return adapter

    def stage(self, network: nn.Module | None = None) -> hb.ModelStage:
        """Return the model as a stage. `network` replaces the wrapper, such as to add noise."""
        view = self.view()
        model = TorchModel(self.adapter() if network is None else network, self.device)
        return hb.ModelStage(view, model, self.architecture.knows)

    def module_classes(self) -> list[type]:
        """Return the classes of the module and its submodules, with their base classes."""
        return [kind for layer in self.adapter().network.modules() for kind in type(layer).__mro__]

    def probe_module(self, graph: hb.StageGraph) -> Array:
        """Return the module's output and last hidden layer on fixed random features.

        The module runs in evaluation mode and then in training mode, so that a change to its
        dropout or batch normalisation is detected too.
        """
        adapter, outputs = self.adapter(), []
        noise = np.random.RandomState(0).normal(0, 2, graph.x.shape)  # stable across versions
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            for is_training in (False, True):
                data = graph.to_pyg()
                data.x = adapter.mean + torch.tensor(noise, dtype=torch.float32) / adapter.scale
                adapter.network.train(is_training)
                outputs.append(adapter.activations(data)[1].numpy())
        return np.vstack(outputs)
