"""Measures the figures on the manual's page "Speed and memory".

Usage: python benchmarks/speed.py [SECTION ...]
"""

import sys

import episodes
import importing
import models
import processes
import steps
import suite_time

SECTIONS = {
    "episodes": episodes.sizes,
    "oracle": episodes.against_oracle,
    "options": episodes.options,
    "rules": episodes.rules,
    "sinr": episodes.sinr_tests,
    "stages": episodes.stages,
    "agents": episodes.agents,
    "models": models.models,
    "scaling": episodes.scaling,
    "chains": episodes.chains,
    "steps": steps.steps,
    "graphs": steps.graphs,
    "workers": processes.workers,
    "memory": processes.memory,
    "startup": processes.startup,
    "importing": importing.importing,
    "suite": suite_time.suite,
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(SECTIONS)
    if not set(chosen) <= set(SECTIONS):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    for name in chosen:
        SECTIONS[name]()
