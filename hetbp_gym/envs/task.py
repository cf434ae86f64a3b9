"""The record on an action space that tells `GnnPolicy` which stage it controls.

Models saved by Stable-Baselines3 refer to this module and class by name, so neither may move.
"""

from typing import NamedTuple

from hetbp_gym.features.stage_view import StageView


class Purpose(NamedTuple):
    """The controlled stages of an environment, and the `StageView` behind its observations."""

    controls: tuple[str, ...]
    stage: StageView | None  # None for the padded view
