"""A scheduler written in Python, compared with the reference: python examples/own_scheduler.py

It favours packets that are close to their destination, and leaves it to the local greedy scheduler
(LGS) to avoid conflicts. The guide "Write a stage in Python" explains how stages work.
"""

import hetbp_gym as hb


def nearly_there_first(state: hb.SlotState):
    graph = state.graph
    # For each link, the distance from its receiver to the destination of the packets it offers.
    distance = state.bias[graph.link_target, graph.link_layer, state.commodity]
    return state.lgs(state.weight / (graph.max_rate + distance) ** 0.5)


scenario = hb.random_scenario(num_devices=50, traffic="streaming", rate=5.0, seed=0)
for name, policy in {
    "reference": hb.Policy(),
    "mine": hb.Policy(scheduler=nearly_there_first),
}.items():
    print(f"{name:10} goodput {hb.simulate(scenario, policy).goodput:.1f}")
