"""What models must know of particular stages and features, so that no other code names them."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from hetbp_gym import LinkBudget
from hetbp_gym.toolkit import SPECS, Simulation, relative_energies


class Traits(NamedTuple):
    """How models treat one stage. The defaults suit a new stage.

    Attributes:
        outputs: The number of outputs of the wrapper around a user's module.
        messages: Whether a shipped network passes messages between the stage's nodes.
        extra_inputs: What a shipped network reads beyond the set `flows`. These come last, so that
            an episode in which they are 0 can leave them out.
        later_inputs: What only `gnn-sinr` reads. Unlike the others, a user's module and its teacher
            do not get these by default.
        first_weights: The weights of an untrained shipped network's linear part, by feature. The
            name "" stands for the constant term. All others are 0.
        largest_scale: The most by which standardising may multiply a feature.
        oldest_format: The first version of the checkpoint's format with a shipped network for it.
        needs_link_budget: Whether the stage runs only in a scenario with a link budget.
    """

    outputs: int = 1
    messages: bool = False
    extra_inputs: tuple[str, ...] = ()
    later_inputs: tuple[str, ...] = ()
    first_weights: Mapping[str, float] = {}
    largest_scale: float = math.inf
    oldest_format: int = 3
    needs_link_budget: bool = False


TRAITS = dict.fromkeys(SPECS, Traits()) | {
    # Some of its features describe the whole network. They hardly vary, and must not be magnified.
    "bias": Traits(
        outputs=2,
        messages=True,
        later_inputs=("warden_exposure",),
        largest_scale=2.0,
        oldest_format=1,
    ),
    "modality": Traits(oldest_format=1),
    "routing": Traits(oldest_format=1),
    "scheduler": Traits(messages=True, oldest_format=1),
    "joint": Traits(outputs=3, messages=True, extra_inputs=("energy",)),
    # Its network starts at the power that a link needs under the interference, plus 0.2 dB.
    "power": Traits(
        later_inputs=("excess_snr",),
        first_weights={"interference": 1.0, "headroom": -1.0, "": 0.05},
        oldest_format=4,
        needs_link_budget=True,
    ),
}


def radio_for(controls: Iterable[str]) -> LinkBudget | None:
    """Return the link budget, if any, that a trial scenario needs for these stages to run."""
    return LinkBudget() if any(TRAITS[each].needs_link_budget for each in controls) else None


class UnitFeature(NamedTuple):
    """A feature that is the logarithm of a cost, whose unit the user chooses.

    Attributes:
        quantities: What it measures, for messages.
        unit_free: The feature that says the same without a unit, and equals it on the suite.
        varies: Whether the costs differ in an episode. Otherwise `unit_free` is 0.
    """

    quantities: str
    unit_free: str
    varies: Callable[[Simulation], bool]


def _energies_differ(simulation: Simulation) -> bool:
    return bool((simulation.until_change.of(relative_energies, simulation) != 1).any())


WITH_UNIT = {"energy": UnitFeature("energies", "relative_energy", _energies_differ)}
