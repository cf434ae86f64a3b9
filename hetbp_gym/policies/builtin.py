"""The table of built-in stages, from which their names, parameters and named policies come."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from hetbp_gym.compiling import Linked
from hetbp_gym.policies import ants, biases, routes, wcett
from hetbp_gym.sim.stages import (
    ages,
    arrivals,
    contention,
    forwarding,
    joint,
    routing,
    sinr_tests,
    switching,
    umw,
)
from hetbp_gym.sim.stages.scheduling import schedule_greedily


@dataclass(frozen=True)
class BuiltIn:
    """The description of one built-in stage.

    Attributes:
        stage: The argument of `Policy` that accepts it.
        name: The value of that argument.
        knows: The information that a device needs for it: "local", "flows" or "global".
        kernels: The compiled functions that it adds to each slot.
        parameters: The default, minimum and maximum of each parameter. There are at most three,
            and kernels read them from `State.parameters`.
        function: The Python function that computes the bias or the forwarding table, if any.
        policy: The name of the policy that is the reference with this stage, if there is one.
    """

    stage: str
    name: str
    knows: str
    kernels: tuple[Linked, ...] = ()
    _: KW_ONLY
    parameters: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    function: Callable[..., Any] | None = None
    policy: str | None = None


_FORWARD = forwarding.dispatch, forwarding.offer_link_queues
SHARING = routing.share_links, routing.load_shared_links
_ANY = 1e-6, 1e6
_CHOSEN, _EXACT = sinr_tests.forget_chosen, {"exact": (0, 0, 1)}

# The first rule of each stage is the paper's. benchmarks/tune_rivals.py chose the other defaults.
# fmt: off
RULES = (
    BuiltIn("bias", "shortest-path", "local", function=biases.shortest_path,
            parameters={"scale": (1.0, *_ANY)}),
    BuiltIn("modality", "min-cost-flow", "local", (switching.assign_modalities,)),
    BuiltIn("routing", "max-pressure", "local", (routing.make_offers,)),
    BuiltIn("scheduler", "lgs", "local", (schedule_greedily,)),
    BuiltIn("backlog", "length", "local"),
    BuiltIn("admission", "all", "local"),
    BuiltIn("joint", "two-stages", "local"),
    BuiltIn("power", "full", "local"),
    BuiltIn("sinr_test", "none", "local"),
    BuiltIn("routing", "rate-weighted", "local", (routing.make_offers, routing.weigh_by_rate),
            policy="rate-weighted"),
    BuiltIn("modality", "no-switching", "local", (switching.enter_layers,), policy="siloed"),
    BuiltIn("routing", "shortest-path", "local", _FORWARD, function=routes.shortest_paths,
            policy="sp-only"),
    BuiltIn("routing", "flow-shares", "global", _FORWARD, function=routes.flow_shares,
            policy="mcf-prob"),
    BuiltIn("bias", "none", "local", function=biases.none, policy="backpressure"),
    BuiltIn("bias", "hops", "local", function=biases.hops, policy="hop-bias"),
    BuiltIn("routing", "link-sharing", "local", (routing.make_offers, *SHARING),
            policy="link-sharing"),
    BuiltIn("bias", "edr", "local", function=biases.edr,
            parameters={"scale": (16.0, *_ANY)}, policy="edr"),
    BuiltIn("backlog", "expq", "local", (ages.age_by_growth, ages.weigh_by_age),
            parameters={"growth": (1.001, 1, 2)}, policy="expq"),
    BuiltIn("backlog", "hol", "local", (ages.age_by_first_packet, ages.weigh_by_age),
            parameters={"weight": (0.3, *_ANY)}, policy="hol"),
    BuiltIn("backlog", "sjb", "local", (ages.age_by_all_packets, ages.weigh_by_age),
            parameters={"weight": (0.01, *_ANY)}, policy="sjb"),
    BuiltIn("routing", "ant-bp", "flows", _FORWARD, function=ants.trails,
            parameters={"load": (3.0, 1e-3, 100), "carried": (0.8, 0, 1), "decay": (0.99, 0.7, 1)},
            policy="ant-bp"),
    BuiltIn("routing", "umw", "global", (*_FORWARD, umw.choose_paths, umw.serve_counters),
            function=routes.shortest_paths,  # for packets whose path has broken
            parameters={"scale": (1000.0, *_ANY), "virtual": (0, 0, 1)}, policy="umw"),
    BuiltIn("routing", "wcett", "global", (*_FORWARD, umw.copy_paths),
            function=wcett.least_wcett, parameters={"beta": (0.5, 0, 1)}, policy="wcett"),
    BuiltIn("scheduler", "luby", "local", (contention.schedule_by_luby,),
            parameters={"rounds": (8, 1, 1000), "power": (8.0, 0, 16)}, policy="luby"),
    BuiltIn("scheduler", "sparsified", "global", (contention.sparsify, schedule_greedily),
            parameters={"quantile": (0.3, 0, 0.999)}, policy="sparsified"),
    BuiltIn("admission", "drift-plus-penalty", "local", (arrivals.admit_by_backlog,),
            parameters={"v": (30.0, 1e-3, 1e9)}, policy="admission"),
    BuiltIn("joint", "greedy", "local", (joint.offer_jointly, joint.schedule_jointly),
            policy="joint"),
    BuiltIn("routing", "downhill", "local", (routing.make_offers, routing.keep_downhill),
            policy="downhill"),
    BuiltIn("routing", "least-slack", "local", (routing.make_offers, routing.favour_least_slack),
            parameters={"power": (0.25, 0, 8)}, policy="least-slack"),
    BuiltIn("routing", "priority", "local", (routing.make_offers, routing.favour_priority),
            parameters={"power": (1.0, 0, 8)}, policy="priority"),
    BuiltIn("sinr_test", "sinr-pairwise", "local", (_CHOSEN, sinr_tests.try_pairwise),
            parameters={"caution": (2.0, 0, 100), **_EXACT, "any_power": (0, 0, 1)},
            policy="sinr-pairwise"),
    BuiltIn("sinr_test", "sinr-greedy", "global", (_CHOSEN, sinr_tests.try_at_full_power),
            parameters={"caution": (1.0, 0, 100), **_EXACT}, policy="sinr-greedy"),
    BuiltIn("sinr_test", "least-power", "global",
            (_CHOSEN, sinr_tests.try_at_least_power, sinr_tests.use_least_powers),
            parameters={"caution": (1.0, 0, 100), **_EXACT}, policy="least-power"),
)
# fmt: on

BY_STAGE = {
    stage: {rule.name: rule for rule in RULES if rule.stage == stage}
    for stage in dict.fromkeys(rule.stage for rule in RULES)
}
