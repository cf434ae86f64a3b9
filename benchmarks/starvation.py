"""Checks that a policy starves no flow on lightly loaded networks, at any unit of energy.

Usage: python benchmarks/starvation.py POLICY [FILE[,FILE] ...]

It runs 500 random networks, and 20 sets of flows on each imported network. Each flow sends for 300
slots, and the episode goes on for 200 more. A flow counts as starved if it delivers less than half
of what it delivers under the reference. Each scenario is run at three units of energy.
"""

import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

import hetbp_gym as hb
from hetbp_train.progress import track
from hetbp_train.specs import loaded_policy
from timing import print_table

SENDING, SLOTS, UNITS = 300, 500, (1e-3, 1.0, 1e3)
KINDS = {
    "the paper's": {},
    "meshes": hb.TASKS["mesh"].settings | {"streaming_rates": (0.01, 0.05)},
    "link budget": {"radio": {}},
    "link budget without fading": {"radio": {"fading": "none"}},
    "wardens": {"radio": {}, "wardens": [{"position": [200.0, 200.0]}]},
}


def random_cases(kind: str) -> Iterable[hb.Scenario]:
    for seed in range(100, 200):
        settings = {"streaming_rates": (0.02, 0.3), **KINDS[kind], "num_devices": 10 + seed % 50}
        yield hb.random_scenario(traffic="streaming", seed=seed, slots=SLOTS, **settings)


def imported_cases(files: str) -> Iterable[hb.Scenario]:
    for seed in range(20):
        light = {"traffic": "streaming", "load": 0.3, "slots": SLOTS}
        yield hb.import_scenario(*files.split(","), seed=seed, **light)[0]


def with_energies(scenario: hb.Scenario, energies: np.ndarray) -> hb.Scenario:
    pairs = zip(scenario.network.modalities, energies.tolist(), strict=True)
    modalities = tuple(replace(modality, energy=energy) for modality, energy in pairs)
    return scenario.replace(network=replace(scenario.network, modalities=modalities))


def row(name: str, scenarios: list[hb.Scenario], policy: hb.Policy) -> dict[str, str]:
    """Every other scenario has equal energies, and the rest have ones that differ up to tenfold."""
    expected, delivered = [], []
    for index, scenario in enumerate(track(scenarios, name)):
        scenario = scenario.replace(flows=[replace(f, stop=SENDING) for f in scenario.flows])
        exponents = np.random.default_rng(index).random(scenario.network.num_modalities)
        energies = 10 ** (exponents * (index % 2))
        results = [hb.simulate(with_energies(scenario, unit * energies), policy) for unit in UNITS]
        expected += [flow.delivered for flow in hb.simulate(scenario).flows]
        delivered.append([[flow.delivered for flow in result.flows] for result in results])
    own, reference = np.hstack(delivered), np.array(expected)
    shares = own[:, reference > 0] / reference[reference > 0]
    return {
        "Networks": name,
        "Flows": f"{len(reference):,}",
        "Starved": str((shares < 0.5).any(axis=0).sum()),
        "Least share of the reference's packets": f"{shares.min():.2f}",
        "Flows that depend on the unit": str((own != own[0]).any(axis=0).sum()),
    }


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    cases = {kind: random_cases(kind) for kind in KINDS}
    cases |= {Path(files.split(",")[0]).stem: imported_cases(files) for files in sys.argv[2:]}
    with loaded_policy(sys.argv[1]) as policy:
        rows = [row(name, list(each), policy) for name, each in cases.items()]
    print_table(f"Starvation under {sys.argv[1]}", rows)
