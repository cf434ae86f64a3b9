"""A scheduler of one's own: favour packets near their destination, then let LGS resolve."""

import hetbp_gym as hb


def nearly_there_first(state: hb.SlotState):
    graph = state.graph
    distance = state.bias[graph.link_target, graph.link_layer, state.commodity]
    return state.lgs(state.weight / (graph.max_rate + distance) ** 0.5)


scenario = hb.random_scenario(num_devices=50, traffic="streaming", rate=5.0, seed=0)
for name, policy in {
    "reference": hb.Policy(),
    "mine": hb.Policy(scheduler=nearly_there_first),
}.items():
    print(f"{name:10} goodput {hb.simulate(scenario, policy).goodput:.1f}")
