"""What every trained model offers, whether it is a shipped network or a user's module."""

from collections.abc import Sequence
from typing import Protocol, Self

from hetbp_agents.architecture import Adaptation, Architecture
from hetbp_agents.parts import StoredModule
from hetbp_gym import Policy
from hetbp_gym.checks import Array


class Model(Protocol):
    """A description with weights, which training changes and a checkpoint stores.

    A `ShippedModel` is made of the shipped networks. A user's model has a part for each controlled
    stage, which is a `ModuleModel` or a `LinearRule`, and a `Stack` holds several parts.
    """

    @property
    def architecture(self) -> Architecture | Adaptation | tuple[Adaptation, ...]:
        """Everything about the model but its weights and the user's code."""

    @property
    def weights(self) -> dict[str, Array]:
        """The arrays, by the names that a checkpoint gives them."""

    @property
    def parts(self) -> Sequence[StoredModule]:
        """The stages that may run a user's module or features. A shipped network has none."""

    def with_weights(self, weights: dict[str, Array]) -> Self:
        """Return the same model with other weights, which are named as in `weights`."""

    def policy(self) -> Policy:
        """Return the reference with this model in the stages that it controls."""
