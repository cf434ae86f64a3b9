"""Labelled links for the supervised methods. Workers make them, so torch is not imported here."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

import hetbp_gym as hb
from hetbp_gym.checks import Array
from hetbp_gym.toolkit import TOPOLOGY_FEATURES, start
from hetbp_train.sampling import before_scheduling
from hetbp_train.training.cases import Case


class Example(NamedTuple):
    """Some links of one network, each with a label."""

    features: Array  # (features, n)
    ends: Array  # (2, n) subnodes
    attention: Array  # (n,) the weight of each link in message passing
    nearby: csr_array  # (subnodes, subnodes) which subnodes are close enough to interfere
    labels: Array  # (n,)


def observe_duty_cycles(case: Case) -> list[Example]:
    """Run the reference, and label each link with its duty cycle over the mean duty cycle."""
    simulation = start(case.scenario(), "reference")
    features = hb.StageView("bias", TOPOLOGY_FEATURES)(hb.SlotState(simulation)).x.T
    simulation.run_to(simulation.end)
    graph, active = simulation.graph, simulation.state.activity.slots
    duty = active / max(active.sum() / max(len(active), 1), 1e-9)
    return [Example(features, graph.link_ends.T, np.ones(len(duty)), graph.nearby, duty)]


def solve_slots(features: tuple[str, ...], case: Case) -> list[Example]:
    """Sample slots of the reference, and label the offers that the exact scheduler chooses."""
    examples, view = [], hb.StageView("scheduler", features)
    for simulation in before_scheduling(case.scenario()):
        state = hb.SlotState(simulation)
        offers = view(state)
        chosen = np.isin(offers.link, hb.ExactScheduler()(state))
        share = offers.weight / max(offers.weight[chosen].sum(), 1e-30)
        examples.append(Example(offers.x.T, offers.ends, share, state.graph.nearby, chosen))
    return examples
