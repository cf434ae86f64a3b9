"""A trainer whose state is a torch module and its optimiser, stored without pickle."""

import torch

from hetbp_agents.building import load_weights, weights_of
from hetbp_agents.parts import prefixed, under
from hetbp_train.training.run import State
from hetbp_train.training.trainer import Trainer


class TorchTrainer(Trainer):
    """The base of the methods that use gradient descent. They set `network` and `optimiser`."""

    network: torch.nn.Module
    optimiser: torch.optim.Optimizer

    def state(self) -> State:
        """Return copies of the network's weights and the optimiser's moments, by name."""
        arrays = prefixed("module.", weights_of(self.network))
        for index, moments in self.optimiser.state_dict()["state"].items():
            for name, value in moments.items():
                arrays[f"optimiser.{index}.{name}"] = value.cpu().numpy().copy()
        return arrays

    def restore(self, state: State) -> None:
        """Load the network and the optimiser from the arrays of `state`, in place."""
        load_weights(self.network, under("module.", state))
        saved = self.optimiser.state_dict()
        for key, array in under("optimiser.", state).items():
            index, moment = key.split(".")
            saved["state"].setdefault(int(index), {})[moment] = torch.tensor(array)
        self.optimiser.load_state_dict(saved)
