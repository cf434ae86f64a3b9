"""Stage P's scheduling, round by round: LGS under a `ControlCost`, and two baselines."""

import math

from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import inline, kernel, linked
from hetbp_gym.sim.channel.draws import random_bits, uniform
from hetbp_gym.sim.data.layout import SCHEDULE, STEER, Pool, State, after, during
from hetbp_gym.sim.stages.scheduling import activate, is_free, rank_of

_AT, _NEAR = range(2)  # rows of `Scratch.leader`
_UNKNOWN = -1


@linked(during(SCHEDULE))
def schedule_in_rounds(state: State, pool: Pool, slot: int) -> None:
    """Schedule the links of equation (9) by distributed LGS, counting and limiting its rounds."""
    undecided, rounds, most = list_contenders(state), 0, state.control.most_rounds
    while undecided > 0 and not 0 < most <= rounds:
        undecided, rounds = _play_round(state, undecided), rounds + 1
    state.control.rounds[0] += rounds


@linked(during(SCHEDULE))
def schedule_by_luby(state: State, pool: Pool, slot: int) -> None:
    """Schedule by Luby's algorithm: in each round, a link's priority is U(0, weight^power)."""
    control, offers, scratch = state.control, state.offers, state.scratch
    most, power, _ = state.parameters.scheduler
    undecided, rounds = list_contenders(state), 0
    while undecided > 0 and rounds < most and not 0 < control.most_rounds <= rounds:
        key = random_bits(random_bits(control.contention_key, slot), rounds)
        for offer in scratch.contenders[:undecided]:
            top = power * math.log(offers.weight[offer])  # logarithms avoid overflow
            scratch.priority[offer] = top + math.log(uniform(key, offers.link[offer]))
        undecided, rounds = _play_round(state, undecided), rounds + 1
    control.rounds[0] += rounds


@inline
def list_contenders(state: State) -> int:
    """Clear the schedule, list the offers of positive weight, and return their number."""
    offers, scratch, undecided = state.offers, state.scratch, 0
    for subnode in range(len(scratch.blocked)):
        scratch.blocked[subnode] = False
    for offer in range(offers.size[0]):
        offers.scheduled[offer], scratch.priority[offer] = False, offers.weight[offer]
        scratch.contenders[undecided] = offer
        undecided += offers.weight[offer] > 0.0
    return undecided


@inline
def better(priority: Array, one: int, other: int) -> int:
    """Return the offer of higher priority, where -1 stands for none. Ties go to the lower link."""
    if one < 0 or other < 0:
        return max(one, other)
    if priority[one] == priority[other]:
        return min(one, other)
    return one if priority[one] > priority[other] else other


@inline
def _leader_near(state: State, subnode: int) -> int:
    """Return the best undecided offer at any subnode that interferes with this one."""
    links, leader, priority = state.links, state.scratch.leader, state.scratch.priority
    if leader[_NEAR, subnode] == _UNKNOWN:
        best = -1
        for index in range(links.first_nearby[subnode], links.first_nearby[subnode + 1]):
            best = better(priority, best, leader[_AT, links.nearby[index]])
        leader[_NEAR, subnode] = best
    return leader[_NEAR, subnode]


@inline
def find_leaders(state: State, undecided: int) -> None:
    """Start a round: find the undecided offer of highest priority at each subnode."""
    links, offers, scratch, leader = state.links, state.offers, state.scratch, state.scratch.leader
    for subnode in range(leader.shape[1]):
        leader[_AT, subnode] = leader[_NEAR, subnode] = _UNKNOWN
    for offer in scratch.contenders[:undecided]:
        for end in (links.sender[offers.link[offer]], links.receiver[offers.link[offer]]):
            leader[_AT, end] = better(scratch.priority, leader[_AT, end], intp(offer))


@inline
def beats_its_rivals(state: State, offer: int) -> bool:
    """Return whether the offer beats all its undecided conflict neighbours in this round."""
    link = state.offers.link[offer]
    ends = state.links.sender[link], state.links.receiver[link]
    return _leader_near(state, ends[0]) == offer and _leader_near(state, ends[1]) == offer


@kernel
def _play_round(state: State, undecided: int) -> int:
    """Schedule each offer that beats its undecided conflict neighbours; return how many remain."""
    links, offers, scratch = state.links, state.offers, state.scratch
    find_leaders(state, undecided)
    for offer in scratch.contenders[:undecided]:
        if beats_its_rivals(state, intp(offer)):
            activate(links, offers, scratch, offer)
    left = 0
    for offer in scratch.contenders[:undecided]:
        scratch.contenders[left] = offer
        left += is_free(links, scratch, offers.link[offer])
    return left


@linked(after(STEER))
def sparsify(state: State, pool: Pool, slot: int) -> None:
    """Silence the offers that are lighter than this quantile of the positive weights."""
    offers, quantile = state.offers, state.parameters.scheduler[0]
    weights, positive = offers.weight[: offers.size[0]], 0
    for weight in weights:
        positive += weight > 0.0
    kept, low, high = positive - int(quantile * positive), 0, 2**63 - 1
    while high - low > 1:  # bisect for the highest rank that `kept` offers reach
        middle, reaching = low + (high - low) // 2, 0
        for offer in range(len(weights)):
            reaching += rank_of(weights[offer]) >= middle
        low, high = (middle, high) if reaching >= kept else (low, middle)
    for offer in range(len(weights)):
        weights[offer] *= rank_of(weights[offer]) >= low
