"""Tests that keep a scheduler from choosing a link that interference would spoil.

The scheduler takes the offers in order of weight. Before it schedules one, it calls the policy's
test, which writes its verdict to `SinrTest.passed` and remembers the links that have passed.

A link's *demand* is the SINR that its packets need, over its SNR at full power. At the share p of
full power and under the interference I, in units of the noise, it succeeds if p ≥ demand × (1 + I).
"""

from numba import intp

from hetbp_gym.checks import Array
from hetbp_gym.compiling import Handle, entry, inline, kernel, linked
from hetbp_gym.sim.channel.budget import faded_snr, mean_snr, threshold
from hetbp_gym.sim.data.layout import (
    NOW,
    PHASES,
    RADIATE,
    SCHEDULE,
    TEST_SINR,
    Pool,
    State,
    before,
    during,
)
from hetbp_gym.sim.stages.scheduling import passes_sinr_test

_ROUNDING_ROOM = 1 + 1e-9


@linked(before(SCHEDULE))
def forget_chosen(state: State, pool: Pool, slot: int) -> None:
    """Start a schedule: no link has passed the test yet."""
    _forget_chosen(state)


@linked(during(TEST_SINR))
def try_pairwise(state: State, offer: int) -> None:
    """Pass an offer unless it or one chosen link would fail if only those two were sending.

    They send at full power or, with the parameter `any_power`, at the least powers that they need.
    """
    test, (modality, count, demand) = state.sinr_test, _compare_with_chosen(state, offer)
    passed, any_power = demand <= 1.0, state.parameters.sinr_test[2] > 0
    for index in range(count):
        theirs, heard, caused = test.demand[modality, index], test.heard[index], test.caused[index]
        if any_power:  # the two equations of `try_at_least_power`, solved
            slack = 1.0 - demand * theirs * heard * caused
            passed &= max(demand * (1 + heard * theirs), theirs * (1 + caused * demand)) <= slack
        else:
            passed &= max(demand * (1 + heard), theirs * (1 + caused)) <= 1.0
    _conclude(state, offer, modality, demand, passed)


@linked(during(TEST_SINR))
def try_at_full_power(state: State, offer: int) -> None:
    """Pass an offer if it and all chosen links succeed when they send together."""
    test, (modality, count, demand) = state.sinr_test, _compare_with_chosen(state, offer)
    passed, heard, interference = True, 0.0, test.interference[modality]
    for index in range(count):
        heard += test.heard[index]
        total = interference[index] + test.caused[index]
        passed &= test.demand[modality, index] * (1 + total) <= 1.0
    passed &= demand * (1 + heard) <= 1.0
    if passed:
        for index in range(count):
            interference[index] += test.caused[index]
        interference[count] = heard
    _conclude(state, offer, modality, demand, passed)


@linked(during(TEST_SINR))
def try_at_least_power(state: State, offer: int) -> None:
    """Pass an offer if some powers, none above full power, let it and all chosen links succeed.

    The least such powers solve p = d + F p, where d holds the demands and F[i, j] is link i's
    demand times the interference of link j on it. The inverse of I − F is kept, and gains a row and
    a column for each link, so a test takes time in proportion to the square of the chosen links.
    """
    test, (modality, count, demand) = state.sinr_test, _compare_with_chosen(state, offer)
    power, inverse, response = test.power[modality], test.inverse[modality], test.response
    heard = echo = 0.0
    for row in range(count):
        response[row] = 0.0  # the power that this link must add for each unit of the offer's
        for column in range(count):
            response[row] += (
                inverse[row, column] * test.demand[modality, column] * test.caused[column]
            )
        heard += test.heard[row] * power[row]
        echo += test.heard[row] * response[row]
    slack = 1.0 - demand * echo  # if none is left, the links would outshout each other for ever
    own = demand * (1 + heard) / slack
    passed = (slack > 0.0) & (own <= 1.0)
    for index in range(count):
        passed &= power[index] + response[index] * own <= 1.0
    if passed:
        for index in range(count):
            power[index] += response[index] * own
        power[count] = own
        _extend_inverse(inverse, count, test.heard, response, demand, slack)
    _conclude(state, offer, modality, demand, passed)


@linked(before(RADIATE))
def use_least_powers(state: State, pool: Pool, slot: int) -> None:
    """Give the scheduled links the powers that `try_at_least_power` has found."""
    test = state.sinr_test
    for modality in range(len(test.size)):
        for index in range(test.size[modality]):
            state.steering.power_scale[test.link[modality, index]] = test.power[modality, index]


@entry
def screen_schedule(handle: Handle, heaviest_first: Array) -> None:
    """Apply the test to these offers, which Python code has scheduled. Drop those that fail."""
    state = handle.state
    _forget_chosen(state)
    for offer in heaviest_first:
        state.offers.scheduled[offer] = passes_sinr_test(state, offer)


@inline
def _forget_chosen(state: State) -> None:
    for modality in range(len(state.sinr_test.size)):
        state.sinr_test.size[modality] = 0


@kernel
def _compare_with_chosen(state: State, offer: int) -> tuple[int, int, float]:
    """Write the interference between an offer and each chosen link of its modality.

    Return that modality, the number of its chosen links, and the offer's demand.
    """
    test, links, budget = state.sinr_test, state.links, state.channel.budget
    link, caution = state.offers.link[offer], state.parameters.sinr_test[0] * budget.interferes
    modality = intp(state.channel.modality[0, link])
    source, target = links.sender[link] // links.layers, links.receiver[link] // links.layers
    for index in range(test.size[modality]):
        other = test.link[modality, index]
        their_source = links.sender[other] // links.layers
        their_target = links.receiver[other] // links.layers
        test.heard[index] = caution * mean_snr(budget, modality, their_source, target)
        test.caused[index] = caution * mean_snr(budget, modality, source, their_target)
    return modality, test.size[modality], _demand(state, offer, modality)


@inline
def _demand(state: State, offer: int, modality: int) -> float:
    """Return an offer's demand, from the least SNR that its rate implies or from the exact one."""
    channel, link = state.channel, state.offers.link[offer]
    if state.parameters.sinr_test[1] or channel.recording[0, link, 1]:
        snr = faded_snr(channel, 0, link, state.clock[NOW] // PHASES)
    else:
        snr = threshold(channel.budget, modality, channel.rate[link]) * channel.budget.margin
    demand = threshold(channel.budget, modality, state.offers.packets[offer]) / snr
    if demand > 1.0 and channel.budget.interferes:  # only a recorded rate can ask for too much
        return demand
    return min(demand * _ROUNDING_ROOM, 1.0)


@inline
def _conclude(state: State, offer: int, modality: int, demand: float, passed: bool) -> None:
    test = state.sinr_test
    test.passed[0] = passed
    if passed:
        place = test.size[modality]
        test.link[modality, place], test.demand[modality, place] = state.offers.link[offer], demand
        test.size[modality] += 1


@inline
def _extend_inverse(
    inverse: Array, count: int, heard: Array, response: Array, demand: float, slack: float
) -> None:
    """Add a last row and column to the inverse of I − F, by the formula for block matrices."""
    for column in range(count):
        total = 0.0
        for row in range(count):
            total += heard[row] * inverse[row, column]
        inverse[count, column] = demand * total / slack
    for row in range(count):
        inverse[row, count] = response[row] / slack
        for column in range(count):
            inverse[row, column] += response[row] * inverse[count, column]
    inverse[count, count] = 1.0 / slack


KERNELS = (forget_chosen, try_pairwise, try_at_full_power, try_at_least_power, use_least_powers)
