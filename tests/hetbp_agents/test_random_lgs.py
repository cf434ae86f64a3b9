"""Randomised LGS, against an enumeration of every order in which the links can start."""

import math
from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch_geometric.data import Data

import hetbp_gym as hb
from hetbp_agents import RandomLGS

# Each link has two subnodes of its own, and these pairs of links conflict.
GRAPHS = {"path": [(0, 1), (1, 2), (2, 3)], "star": [(0, 1), (0, 2), (0, 3)], "pair": [(0, 1)]}
LOGITS, LEAST, SAMPLES = [0.4, -0.3, 0.9, -1.2], -0.5, 20_000


def graph_of(conflicts, links=4):
    near = np.eye(2 * links, dtype=bool)
    for one, other in conflicts:
        near[2 * one + 1, 2 * other] = near[2 * other, 2 * one + 1] = True
    return Data(
        ends=torch.arange(2 * links).view(-1, 2).T, nearby=torch.tensor(np.array(near.nonzero()))
    )


def enumerated(logits, conflicts):
    """Each schedule's probability, from the Markov chain on the set of links that have started."""
    sets = [frozenset()]
    moves = []
    for started in sets:
        for link in {*range(len(logits))} - started:
            if not any({link, other} == {*pair} for other in started for pair in conflicts):
                sets += [started | {link}] * (started | {link} not in sets)
                moves.append((sets.index(started), sets.index(started | {link}), link))
    rates = torch.zeros(len(sets), len(sets), dtype=torch.float64)
    for source, target, link in moves:
        rates[source, target] += logits[link].exp()
        rates[source, source] -= logits[link].exp()
    return dict(zip(sets, torch.matrix_exp(rates * math.exp(-LEAST))[0], strict=True))


@pytest.mark.parametrize("conflicts", GRAPHS.values(), ids=GRAPHS)
def test_the_probabilities_and_their_gradients_are_those_of_the_enumeration(conflicts):
    torch.manual_seed(0)
    logits = torch.tensor(LOGITS, dtype=torch.float64, requires_grad=True)
    exact = enumerated(logits, conflicts)
    copies = logits.detach().expand(SAMPLES, -1).clone().requires_grad_()
    distribution = RandomLGS(logits, graph_of(conflicts), LEAST)
    times = distribution.sample((SAMPLES,))
    distribution.logits = copies  # so that each sample has a gradient of its own
    (scores,) = torch.autograd.grad(distribution.log_prob(times).sum(), copies)
    drawn = defaultdict(list)
    for index, started in enumerate(times.isfinite().tolist()):
        drawn[frozenset(np.flatnonzero(started))].append(index)
    assert {*drawn} <= {*exact}
    counts = [len(drawn[schedule]) for schedule in exact]
    assert stats.chisquare(counts, [SAMPLES * p.item() for p in exact.values()]).pvalue > 0.001
    for schedule, probability in exact.items():
        (gradient,) = torch.autograd.grad(probability, logits, retain_graph=True)
        terms = torch.zeros_like(scores).index_copy(
            0, torch.tensor(drawn[schedule]), scores[drawn[schedule]]
        )
        assert ((terms.mean(0) - gradient).abs() < 4.5 * terms.std(0) / SAMPLES**0.5 + 1e-9).all()


def test_the_density_integrates_to_a_schedules_probability():
    logits = torch.tensor(LOGITS[:3], dtype=torch.float64)
    conflicts, deadline = [(0, 1), (1, 2)], math.exp(-LEAST)
    distribution = RandomLGS(logits, graph_of(conflicts, 3), LEAST)

    def density(*times):
        return distribution.log_prob(torch.tensor(times, dtype=torch.float64)).sum().exp().item()

    exact, never = enumerated(logits, conflicts), math.inf
    assert density(never, never, never) == pytest.approx(exact[frozenset()].item())
    middle = integrate.quad(lambda t: density(never, t, never), 0, deadline)[0]
    assert middle == pytest.approx(exact[frozenset([1])].item())
    # The density has a kink where the two times cross, so each half is integrated by itself.
    ends = integrate.dblquad(
        lambda s, t: density(s, never, t) + density(t, never, s), 0, deadline, 0, lambda t: t
    )[0]
    assert ends == pytest.approx(exact[frozenset([0, 2])].item())
    assert density(0.1, 0.2, never) == density(never, deadline + 1, never) == 0


@pytest.mark.parametrize("hetero", [False, True])
def test_the_mode_is_lgs_and_a_sample_is_a_valid_schedule(hetero):
    settings = {"view": "graph", "hetero": hetero, "num_devices": 12, "slots": 8}
    envs = gym.make_vec("HetMuNet-v0", 3, **settings)
    observation = envs.reset(seed=0)[0]
    for _ in range(8):
        data = hb.to_pyg(observation)
        weight = (data["row"] if hetero else data).weight
        distribution = RandomLGS(weight.double().log(), data, least_logit=-30)
        times = distribution.sample()
        hb.to_action(observation, times.isfinite())  # which refuses a conflict
        assert distribution.log_prob(times).isfinite().all()
        observation, *_, info = envs.step(hb.to_action(observation, distribution.mode.isfinite()))
    assert info["delay"].tolist() == [hb.simulate(each).delay for each in envs.scenarios()]
    empty = RandomLGS(torch.zeros(0), hb.to_pyg(observation))
    assert empty.log_prob(empty.sample()).shape == (0,)


@pytest.mark.parametrize(
    ("logits", "data", "message"),
    [
        (torch.zeros(3), graph_of([]), r"shape \(4,\)"),
        (torch.zeros(4), Data(x=torch.zeros(4, 1)), "fields `ends` and `nearby`"),
        (
            torch.zeros(4),
            Data(ends=graph_of([]).ends + 9, nearby=graph_of([]).nearby),
            "are not those",
        ),
        (torch.full((4,), math.nan), graph_of([]), "logits"),
    ],
)
def test_bad_arguments_get_clear_errors(logits, data, message):
    with pytest.raises(ValueError, match=message):
        RandomLGS(logits, data, validate_args=True)  # some libraries turn the default off
