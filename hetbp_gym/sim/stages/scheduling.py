"""Stage P, second half: the local greedy scheduler (LGS), which approximates equation (9).

With ties broken in a fixed order, the rounds of distributed LGS choose the same links as one pass
in order of decreasing weight. That pass needs no conflict graph, only a mark on each subnode near a
scheduled link. It needs no full sort either. Most offers are blocked before their turn, so they are
only put into buckets of similar weight.
"""

import numpy as np
from numba import intp

from hetbp_gym.compiling import call, inline, linked
from hetbp_gym.sim.data.layout import (
    SCHEDULE,
    TEST_SINR,
    Links,
    Offers,
    Pool,
    Scratch,
    State,
    during,
)


@linked(during(SCHEDULE))
def schedule_greedily(state: State, pool: Pool, slot: int) -> None:
    """Choose the links of equation (9) by LGS, and mark them in `offers.scheduled`.

    Ties go to the lower link index. A link of weight 0 is never scheduled, and neither is one that
    fails the policy's SINR test.
    """
    links, offers, scratch = state.links, state.offers, state.scratch
    for subnode in range(len(scratch.blocked)):
        scratch.blocked[subnode] = False
    for bucket in range(fill_buckets(offers, scratch)[0]):
        contenders, offer = 0, scratch.bucket_head[bucket]
        while offer >= 0:
            scratch.contenders[contenders] = offer
            contenders += is_free(links, scratch, offers.link[offer])
            offer = scratch.bucket_next[offer]
        while contenders > 0:
            contenders = _schedule_heaviest(state, contenders)


@inline
def rank_of(weight: float) -> int:
    """An integer that grows with a positive float, roughly as its logarithm."""
    return np.float64(weight).view(np.int64)  # type: ignore[return-value]


@inline
def fill_buckets(offers: Offers, scratch: Scratch) -> tuple[int, int, int]:
    """Chain the offers into buckets, the heaviest bucket first.

    Return their number, and `top` and `shift`: a rank's bucket is (top - rank) >> shift.
    """
    count = offers.size[0]
    top, bottom = 0, 2**63 - 1
    for offer in range(count):
        offers.scheduled[offer] = False
        rank = rank_of(offers.weight[offer])
        top = max(top, rank)
        bottom = min(bottom, rank if rank > 0 else bottom)
    if top == 0:
        return 0, 0, 0
    shift = 0
    while (top - bottom) >> shift > count >> 2:
        shift += 1
    buckets = ((top - bottom) >> shift) + 1
    for bucket in range(buckets):
        scratch.bucket_head[bucket] = -1
    for offer in range(count - 1, -1, -1):
        rank = rank_of(offers.weight[offer])
        if rank > 0:
            bucket = (top - rank) >> shift
            scratch.bucket_next[offer] = scratch.bucket_head[bucket]
            scratch.bucket_head[bucket] = offer
    return buckets, top, shift


@inline
def is_free(links: Links, scratch: Scratch, link: int) -> bool:
    """Return whether the link conflicts with no link that has been scheduled so far."""
    return not (scratch.blocked[links.sender[link]] | scratch.blocked[links.receiver[link]])


@inline
def activate(links: Links, offers: Offers, scratch: Scratch, winner: int) -> None:
    """Schedule an offer, and block every subnode that interferes with either end of its link."""
    offers.scheduled[winner] = True
    for end in (links.sender[offers.link[winner]], links.receiver[offers.link[winner]]):
        for index in range(links.first_nearby[end], links.first_nearby[end + 1]):
            scratch.blocked[links.nearby[index]] = True


@inline
def passes_sinr_test(state: State, offer: int) -> bool:
    """Apply the policy's SINR test, if any. The caller must schedule an offer that passes."""
    if state.program[TEST_SINR, 0] == 0:
        return True
    call(state.program[TEST_SINR, 0], (state, intp(offer)))
    return state.sinr_test.passed[0]


@inline
def _schedule_heaviest(state: State, contenders: int) -> int:
    """Schedule the heaviest contender, drop those that it blocks, and return how many are left."""
    links, offers, scratch = state.links, state.offers, state.scratch
    winner = scratch.contenders[0]
    for index in range(1, contenders):
        offer = scratch.contenders[index]
        winner = offer if offers.weight[offer] > offers.weight[winner] else winner
    if passes_sinr_test(state, winner):
        activate(links, offers, scratch, winner)
    left = 0
    for index in range(contenders):
        offer = scratch.contenders[index]
        scratch.contenders[left] = offer
        left += is_free(links, scratch, offers.link[offer]) & (offer != winner)
    return left
