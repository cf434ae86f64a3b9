"""What the Gymnasium and PettingZoo environments share."""

from typing import Any

from hetbp_gym.envs.batch import Batch
from hetbp_gym.envs.task import Task
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.result import Result
from hetbp_gym.sim.view import SlotState
from hetbp_gym.viewer.screen import Screen


class OneEpisodeFace:
    def __init__(self, render_mode: str | None, arguments: dict[str, Any]) -> None:
        self._screen = Screen(render_mode)
        self.render_mode = render_mode
        self._task = Task(**arguments)
        self._batch = Batch(self._task, 1)

    @property
    def scenario(self) -> Scenario:
        """The scenario of the current episode."""
        return self._batch.episode(0).simulation.scenario

    def slot_state(self) -> SlotState:
        """The unscaled arrays behind the current observation, valid until the next step."""
        return SlotState(self._batch.episode(0).simulation)

    def result(self) -> Result:
        """The episode's measures so far, as `simulate` gives them."""
        return self._batch.episode(0).simulation.result()

    def render(self) -> Any:
        return self._screen.render(self._batch.episode(0).simulation)

    def close(self) -> None:
        self._screen.close()
