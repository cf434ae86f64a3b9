"""Implements an environment's `render`. Matplotlib is imported only for the first frame."""

from typing import TYPE_CHECKING, Any

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.sim.driver.simulation import Simulation

if TYPE_CHECKING:
    from hetbp_gym.viewer.panels import Panels

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 10}


class Screen:
    """Renders one environment in the mode "rgb_array" or "human", or not at all with None."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None:
            checks.one_of("render_mode", mode, RENDER_METADATA["render_modes"])
        self.mode = mode
        self._panels: Panels | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"mode": self.mode, "_panels": None}

    def render(self, simulation: Simulation) -> Array | None:
        """Draw the simulation. Returns the (600, 1200, 3) image in "rgb_array" mode."""
        if self.mode is None:
            return None
        if self._panels is None:
            from hetbp_gym.viewer.panels import Panels

            self._panels = Panels(window=self.mode == "human")
        self._panels.draw(simulation)
        if self.mode == "rgb_array":
            return self._panels.pixels()
        self._panels.show(1 / RENDER_METADATA["render_fps"])
        return None

    def close(self) -> None:
        """Release the figure, and close its window if it has one."""
        if self._panels is not None:
            self._panels.close()
            self._panels = None
