"""The tables of docs/tutorial.md: python benchmarks/own_models.py [RUN ...]

Each run is one command, which trains into runs/. All are then tested on unseen networks.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

from agent_results import cell
from hetbp_train import evaluate
from hetbp_train.evaluation.tables import markdown_table

GAT, SAGE = "examples/own_gnn:Gat", "examples/own_gnn:Sage"
RUNS = {
    "gat-0": f"{GAT} --minutes 5 --seed 0",
    "gat-1": f"{GAT} --minutes 5 --seed 1",
    "gat-2": f"{GAT} --minutes 5 --seed 2",
    "sage": f"{SAGE} --minutes 5",
    "gat-bias": f"{GAT} --minutes 5 --control bias",
    "gat-taught": f"{GAT} --minutes 3 --teacher gcn-lgs",
    "gat-ppo": f"{GAT} --minutes 5 --method ppo",
    "linear": "benchmarks/own_models:nothing --steps 220",
    "per-device": "per-device --minutes 1 --seed 1",
}
TOPOLOGIES = 48


def nothing(num_features: int):
    """A module without layers, which leaves all to the linear path beside it."""
    import torch

    class Nothing(torch.nn.Module):
        def forward(self, data):
            return torch.zeros(len(data.x))

    return Nothing()


def trained(name: str) -> tuple[str, float]:
    """The run's policy, and the seconds that its whole command took."""
    folder, arguments = Path("runs", name), RUNS[name].split()
    record = folder / ".seconds.json"
    if not record.exists():
        started = time.monotonic()
        command = [sys.executable, "-m", "hetbp_train", "train", *arguments, "--out", str(folder)]
        subprocess.run(command, check=True)
        record.write_text(json.dumps(time.monotonic() - started))
    code = f"{arguments[0]}@" if ":" in arguments[0] else ""
    return f"{code}{folder}", json.loads(record.read_text())


if __name__ == "__main__":
    table = [["Run", "Knows", "Seconds", "Delay, mixed"]]
    for name in sys.argv[1:] or [*RUNS, "gcn-lgs"]:
        policy, seconds = trained(name) if name in RUNS else (name, None)
        out = f"results/own-models/{name}"
        test = evaluate({name: policy}, out, devices=100, topologies=TOPOLOGIES, flow_sets=1)
        spent = "" if seconds is None else f"{seconds:.0f}"
        table.append([name, test.runs["knows"].iloc[-1], spent, cell(test.summary, name, "delay")])
        print(markdown_table(table), flush=True)
