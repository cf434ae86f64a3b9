"""Small seeded runs of each released training method.

`python recorded_runs.py FOLDER`, with an earlier commit on the import path, makes these runs there
and writes their weights to `FOLDER/weights.npz`. It uses only public names. `tests/data/runs.npz`
is that file from the trainer as it was before its redesign, and must not be recorded again.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import load_file
from torch_geometric.nn import GINEConv, SAGEConv

import hetbp_gym as hb
from hetbp_train import train


class Sage(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()
        self.conv, self.out = SAGEConv(num_features, 3), torch.nn.Linear(3, 1)

    def forward(self, data):
        return self.out(self.conv(data.x, data.edge_index).tanh())


class Edges(torch.nn.Module):
    def __init__(self, num_features):
        super().__init__()
        self.conv = GINEConv(torch.nn.Linear(num_features, 3), edge_dim=-1)
        self.out = torch.nn.Linear(3, 1)

    def forward(self, data):
        return self.out(self.conv(data.x, data.edge_index, data.edge_attr).tanh())


def tail_delay(result):
    return result.delay + 0.01 * result.backlog.max()


def growing(seed, step):
    return hb.random_scenario(8 + step, "bursty", seed, slots=20)


COMMON = {"steps": 4, "batch": 3, "validate_every": 3, "validation_scenarios": 3, "seed": 3}
SIZES = {"devices": 10, "slots": 24, "validation_slots": 24}
FINAL = {"final_devices": 10, "final_slots": 20, "final_scenarios": 3}
OWN = SIZES | FINAL | {"features": "raw"}
TAUGHT = OWN | {"teacher_steps": 2}  # so that the last two steps search the head

RUNS = {
    "scheduler": ("gcn-lgs", SIZES | {"hidden": 2}),
    "bias": ("gnn-bias", SIZES | {"hidden": 2}),
    "four stages": ("gnn-full", SIZES | {"hidden": 2}),
    "per device": ("per-device", SIZES | {"hidden": 2}),
    "joint": ("gnn-joint", SIZES | {"hidden": 2, "tasks": ["energy", "heavy"]}),
    "own objective": ("formula", SIZES | {"objective": tail_delay}),
    "curriculum": ("formula", {"scenarios": growing}),
    "duty cycle": ("gnn-bias", SIZES | {"hidden": 2, "method": "duty-cycle"}),
    "imitation": ("gcn-lgs", SIZES | {"hidden": 2, "rounds": 1, "objective": "mwis"}),
    "ppo": ("gcn-lgs", SIZES | {"hidden": 2, "method": "ppo", "batch": 16}),
    "module": (Sage, TAUGHT),
    "module, bias": (Sage, TAUGHT | {"control": "bias"}),
    "module, bias and joint": (Sage, TAUGHT | {"control": "bias,joint"}),
    "module, baseline teaches": (Sage, TAUGHT | {"features": "local"}),
    "module, own objective": (Sage, TAUGHT | {"objective": tail_delay}),
    "module, named teacher": (Sage, TAUGHT | {"teacher": "gcn-lgs"}),
    "module, no teacher": (Sage, OWN | {"self_taught": False}),
    "module, edges": (Edges, TAUGHT | {"tasks": ["sinr"]}),
    "module, ppo": (Sage, OWN | {"method": "ppo"}),
}
CONVERGING = "module"


def run(name, folder, pausing):
    """Make a run, unbroken or with pauses after its first and third steps.

    To save time, a callback ends most runs at their last step, before the baseline has converged.
    """
    agent, settings = RUNS[name]
    settings = COMMON | settings | {"workers": 1}
    if pausing:
        train(agent, folder, minutes=0, **settings)
        train(agent, folder, callback=lambda step, figures: step == 3, **settings)
    last = None if name == CONVERGING else COMMON["steps"]
    train(agent, folder, callback=lambda step, figures: step == last, **settings)


def weights_in(folder):
    """The latest, the best and the linear baseline's weights, each as one vector."""
    vectors = {}
    for name in ("last", "best", "linear"):
        if (path := Path(folder, f"{name}.safetensors")).exists():
            arrays = sorted(load_file(path).items())
            weights = [array for key, array in arrays if not key.startswith("trainer.")]
            vectors[name] = np.concatenate(weights, axis=None).astype(np.float32)
    return vectors


def arithmetic():
    """The axes of a singular matrix by torch and by NumPy, which show how the processor rounds."""
    x = torch.randn(9, 2, generator=torch.Generator().manual_seed(0)).tanh()
    square = (x @ x.T).double()
    return np.array([torch.linalg.eigh(square)[1].numpy(), np.linalg.eigh(square.numpy())[1]])


def record(out):
    found = {"arithmetic": arithmetic()}
    for name in RUNS:
        for how in ("unbroken", "paused"):
            run(name, out / name / how, how == "paused")
            found |= {f"{name}/{how}/{k}": v for k, v in weights_in(out / name / how).items()}
    np.savez_compressed(out / "weights.npz", **found)


if __name__ == "__main__":
    import recorded_runs  # under its own name, which the checkpoints store

    torch.set_num_threads(1)
    recorded_runs.record(Path(sys.argv[1]))
