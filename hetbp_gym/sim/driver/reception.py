"""A user's reception function, which decides in each slot what gets through."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.scenario import seeds
from hetbp_gym.scenario.network import Network
from hetbp_gym.scenario.radio import decibels
from hetbp_gym.sim.data.layout import LOSS, RECEPTION, SUCCESS

if TYPE_CHECKING:
    from hetbp_gym.sim.driver.simulation import Simulation

_COUNTS = ("source", "target", "modality", "packets", "received")


@dataclass(frozen=True, eq=False)
class Air:
    """The n transmissions of one slot, as a scenario's `reception` function receives them.

    The function is called in every slot, after the policy has chosen the schedule and the powers.
    It returns the number of packets that get through in each transmission, as whole numbers of
    shape (n,), from 0 to `packets`. The other packets stay with the sender. In a silent slot, n
    is 0. The arrays are copies, which the function may change.

    A function that remembers earlier slots must be an object with a method `reset()`. Each episode
    makes its own copy of the object and calls that method first, and a fork copies it again.

    Attributes:
        slot: The number of the slot, from 0.
        network: The network as it is in this slot, after any movement and failures.
        source: The index of each sending device, shape (n,).
        target: The index of each receiving device, shape (n,).
        modality: The index of each transmission's modality in the network, shape (n,).
        packets: The packets that each transmission carries, shape (n,).
        received: The packets that the built-in channel lets through, shape (n,). Returning it
            changes nothing.
        lost: Whether the scenario's setting `loss` struck each transmission, shape (n,). A function
            that does not start from `received` needs it to honour that setting.
        power_db: The transmit power in dB relative to the band's full power, shape (n,). This and
            the next three attributes are `None` without a link budget.
        snr_db: The signal-to-noise ratio at the receiver in dB, with fading and at that power,
            shape (n,).
        sinr_db: The same ratio with the other senders' interference, shape (n,).
        needed_db: The threshold of the scheme that each transmission uses, in dB, shape (n,).

    Example:
        >>> def jam_the_first_modality(air):
        ...     return air.received * (air.modality != 0)
        >>> scenario = hb.random_scenario(20, slots=50, reception=jam_the_first_modality)
        >>> hb.simulate(scenario).modality_load["5GHz"]
        0
    """

    slot: int
    network: Network
    source: Array
    target: Array
    modality: Array
    packets: Array
    received: Array
    lost: Array
    power_db: Array | None = None
    snr_db: Array | None = None
    sinr_db: Array | None = None
    needed_db: Array | None = None
    _seed: int = field(default=0, repr=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random generator for this slot, which depends only on the seed and the slot.

        All policies therefore meet the same draws. A fork with a new seed gets new ones.
        """
        return seeds.generator(self._seed, seeds.Stream.RECEPTION, self.slot)


def _air_of(simulation: "Simulation") -> Air:
    on_air, network, future = simulation.state.on_air, simulation.graph.network, simulation.future
    sending = slice(on_air.size.item())
    arrays = {name: getattr(on_air, name)[sending].astype(np.int64) for name in _COUNTS}
    arrays["lost"] = on_air.outcome[sending] == LOSS
    for name in ("power", "snr", "sinr", "needed") if network.radio else ():
        arrays[f"{name}_db"] = decibels(getattr(on_air, name)[sending])
    seed = future.seed if future else simulation.scenario.seed
    return Air(simulation.slot, network, **arrays, _seed=seed)


def run_reception(simulation: "Simulation") -> None:
    """Call the scenario's reception function, check its result, and store it in `OnAir`."""
    function, on_air = simulation.scenario.reception, simulation.state.on_air
    result = simulation.memories.call(function, lambda own: own(_air_of(simulation)))
    sending = slice(on_air.size.item())
    packets, built_in = on_air.packets[sending], on_air.received[sending]
    received = _checked(result, packets, simulation.slot)
    outcome = on_air.outcome[sending]
    outcome[received < built_in] = RECEPTION
    outcome[received == packets] = SUCCESS
    on_air.received[sending] = received


def _checked(result: object, packets: Array, slot: int) -> Array:
    name = f"the result of the reception function in slot {slot}"
    array = checks.finite_array(name, result, packets.shape)
    if array.dtype == bool and array.size:
        raise ValueError(
            f"{name} must count packets, and not be a mask. For a mask, return air.packets * mask"
        )
    wrong = (array < 0) | (array > packets) | (array != np.floor(array))
    if wrong.any():
        first = wrong.argmax()
        raise ValueError(
            f"{name} must hold whole numbers from 0 to air.packets, but transmission {first} has "
            f"{packets[first]} packets and the result is {array[first]}"
        )
    return array.astype(np.int64)
