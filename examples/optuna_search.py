"""Choose a module's width with Optuna, which prunes the runs whose validations are poor.

python examples/optuna_search.py [TRIALS [STEPS [DEVICES]]]
"""

import sys

import optuna
import torch
from torch_geometric.nn import SAGEConv

from hetbp_train import train


class Sage(torch.nn.Module):
    def __init__(self, num_features, width=16):
        super().__init__()
        self.first, self.second = SAGEConv(num_features, width), SAGEConv(width, 1)

    def forward(self, data):
        return self.second(self.first(data.x, data.edge_index).tanh(), data.edge_index)


def main(trials=12, steps=60, devices=40):
    def objective(trial):
        changes = []

        def report(step, figures):  # `train` calls this after each validation
            changes.append(figures["validation/delay_percent"])
            trial.report(changes[-1], step)
            if trial.should_prune():
                raise optuna.TrialPruned

        arguments = {"width": trial.suggest_int("width", 4, 64, log=True)}
        sizes = {"steps": steps, "validate_every": max(steps // 4, 1), "devices": devices}
        train(Sage, f"runs/search/{trial.number}", arguments=arguments, callback=report, **sizes)
        return min(changes)

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, trials)
    # This figure is optimistic, since the winner was chosen on the validation scenarios.
    # Test it on new ones with `hetbp evaluate`.
    print(f"{study.best_params}: delay {study.best_value:+.1f} % in validation")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
