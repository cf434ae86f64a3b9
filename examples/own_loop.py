"""Train a heterogeneous GNN on the raw features in a plain PyTorch loop, and rank it.

python examples/own_loop.py [NETWORKS [EPOCHS [TASK ...]]]

The model learns to imitate the agent `gcn-lgs`, which reads 23 hand-made features, while the model
gets only the seven raw ones. The script then saves it, and ranks it on the benchmark's tasks.
"""

import sys

import torch
from own_gnn import Hetero
from safetensors.torch import save_model
from torch import nn
from torch_geometric.loader import DataLoader

import hetbp_agents
import hetbp_gym as hb
from hetbp_train import benchmark, dataset


def main(networks=150, epochs=8, *tasks):
    torch.manual_seed(0)
    view = hb.StageView(Hetero.CONTROL, Hetero.FEATURES, rivals=0, hetero=True)
    # Tests use seeds below 2**40, so these scenarios are never tested on.
    scenarios = [hb.random_scenario(70, seed=2**40 + i, slots=200) for i in range(int(networks))]
    loader = DataLoader(dataset("gcn-lgs", view, scenarios), batch_size=8, shuffle=True)

    model = Hetero(len(view.names))
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, int(epochs) * len(loader))
    for epoch in range(int(epochs)):
        losses = []
        for batch in loader:
            # A label of -8 marks a silenced link. Clamping keeps those from dominating the loss.
            loss = nn.functional.smooth_l1_loss(model(batch), batch["row"].y.clamp(min=-5))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        print(f"epoch {epoch + 1}: loss {sum(losses) / len(losses):.3f}", flush=True)

    save_model(model, "hetero.safetensors")
    print("Saved. For all tasks: hetbp benchmark examples/own_gnn:Hetero@hetero.safetensors")
    policy = hetbp_agents.from_module(model, rivals=0)
    print(benchmark({"hetero": policy}, tasks=tasks or ["mixed"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
