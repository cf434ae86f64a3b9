"""Draws one slot: a panel for each layer, above a plot of the total backlog over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hetbp_gym import checks
from hetbp_gym.checks import Array
from hetbp_gym.scenario.network import Network
from hetbp_gym.sim.data.layered_graph import LayeredGraph
from hetbp_gym.sim.driver.simulation import Simulation
from hetbp_gym.viewer.colours import layer_colour
from hetbp_gym.viewer.history import radio_backlog
from hetbp_gym.viewer.layout import LAYOUTS, drawn_places

_INK, _FAINT = "#222222", "#9AA0A6"
_SIZE_INCHES, _DPI = (12.0, 6.0), 100
_MOST_COLUMNS = 4
_MOST_NAMED, _LONGEST_NAME = 20, 16


class Panels:
    """A Matplotlib figure that shows a simulation, and is updated as that advances.

    The figure has the same size for every network, so that frames can be joined into a video.

    Args:
        window: Whether to show the figure in a window, rather than draw it off screen.
        layout: Where devices are drawn: "positions", "graph" or "auto".
        last_slot: The end of the time axis. With 0, it is the end of the episode.
    """

    def __init__(self, window: bool = False, layout: str = "auto", last_slot: int = 0) -> None:
        self.last_slot = last_slot  # of the timeline; 0 for the episode's
        self.window, self.layout = window, checks.one_of("layout", layout, LAYOUTS)
        if window:
            from matplotlib import pyplot

            self.figure = pyplot.figure(None, _SIZE_INCHES, _DPI)  # a name would share the window
            if self.figure.canvas.manager is not None:
                self.figure.canvas.manager.set_window_title("HetMuNet-v0")
            if self.figure.canvas.required_interactive_framework:
                self.figure.show()
        else:
            self.figure = Figure(_SIZE_INCHES, _DPI)
            FigureCanvasAgg(self.figure)
        self._graph: LayeredGraph | None = None
        self._network: Network | None = None
        self._moving: list[Artist] = []

    def draw(self, simulation: Simulation) -> None:
        """Show the simulation's current state. The links are redrawn only if they have changed."""
        if simulation.graph is not self._graph:
            if simulation.scenario.network is not self._network:
                self._network = simulation.scenario.network
                self._drawn = drawn_places(simulation.scenario, self.layout)
            own = simulation.graph.network
            self._places = own.located("a picture") if self._drawn is None else self._drawn
            self._draw_network(simulation)
        for artist in self._moving:
            artist.remove()
        self._moving = []
        for layer, axes in enumerate(self._layers):
            self._moving += _draw_slot(axes, simulation, layer, self._places)
        self._moving += _draw_backlog(self._timeline, simulation)
        self._timeline.set_xlim(0, self.last_slot or simulation.scenario.slots)

    def _draw_network(self, simulation: Simulation) -> None:
        self._graph = graph = simulation.graph
        self._moving = []
        self.figure.clear()
        rows = -(-graph.num_layers // _MOST_COLUMNS)
        columns = -(-graph.num_layers // rows)
        grid = self.figure.add_gridspec(
            rows, columns, left=0.015, right=0.985, top=0.945, bottom=0.295, wspace=0.03
        )
        self._layers = [self.figure.add_subplot(grid[layer]) for layer in range(graph.num_layers)]
        for layer, axes in enumerate(self._layers):
            _draw_layer(axes, simulation, layer, self._places)
            axes.update_datalim(self._places)
            if self._drawn is None:  # the first positions too, so that the view holds still
                axes.update_datalim(simulation.scenario.network.located("a picture"))
        if self._drawn is not None:
            self.figure.text(0.015, 0.255, "not to scale", color=_FAINT)
        self._timeline = self.figure.add_axes((0.095, 0.085, 0.88, 0.135))
        self._timeline.set(xlabel="slot", ylabel="packets in\nthe network")
        self._timeline.spines[["top", "right"]].set_visible(False)
        self.figure.legend(
            handles=_legend_entries(),
            loc="center",
            bbox_to_anchor=(0.5, 0.262),
            ncols=5,
            frameon=False,
        )

    def pixels(self) -> Array:
        """The figure as a (600, 1200, 3) array of RGB bytes."""
        canvas = self.figure.canvas
        assert isinstance(canvas, FigureCanvasAgg)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def show(self, seconds: float) -> None:
        """Refresh the window, and wait for `seconds`."""
        self.figure.canvas.draw_idle()
        self.figure.canvas.start_event_loop(seconds)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self.window:
            from matplotlib import pyplot

            pyplot.close(self.figure)


def _marker_scale(graph: LayeredGraph) -> float:
    return min(1.0, 100 / graph.num_devices)


def _dots(axes: Axes, places: Array, area: float | Array, **style: Any) -> Artist:
    return axes.scatter(places[:, 0], places[:, 1], area, **style)


def _draw_layer(axes: Axes, simulation: Simulation, layer: int, places: Array) -> None:
    graph, scenario = simulation.graph, simulation.scenario
    scale = _marker_scale(graph)
    links = graph.link_layer == layer
    ends = np.column_stack([graph.link_source[links], graph.link_target[links]])
    edges = np.unique(np.sort(ends), axis=0)
    axes.add_collection(LineCollection(list(places[edges]), colors="#DADCE0", linewidths=0.6))
    _dots(axes, places[np.unique(ends)], 8 * scale, color=_FAINT, linewidths=0, zorder=2)
    hollow = {"facecolors": "none", "edgecolors": _INK, "linewidths": 0.7, "zorder": 5}
    _dots(axes, places[scenario.flow_source], 30 * scale, marker="^", **hollow)
    _dots(axes, places[scenario.destinations], 30 * scale, marker="s", **hollow)
    if simulation.timeline is not None:
        failed = places[simulation.timeline.failed]
        _dots(axes, failed, 50 * scale, marker="x", color="#C5221F", zorder=6)
    if graph.num_devices <= _MOST_NAMED:
        _name_devices(axes, graph.network.device_ids, places)
    axes.margins(0.1 if graph.num_devices <= _MOST_NAMED else 0.06)
    axes.set_aspect("equal", adjustable="datalim")
    colour = layer_colour(layer)
    axes.set_title(graph.layer_names[layer], color=colour, weight="bold", parse_math=False)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_color("#E8EAED")


def _name_devices(axes: Axes, names: Sequence[str], places: Array) -> None:
    style: dict[str, Any] = {"ha": "center", "size": 8, "color": _INK, "zorder": 7}
    for name, place in zip(names, places, strict=True):
        shown = name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"
        axes.annotate(shown, place, (0, 6), textcoords="offset points", parse_math=False, **style)


def _draw_slot(axes: Axes, simulation: Simulation, layer: int, places: Array) -> list[Artist]:
    graph, state = simulation.graph, simulation.state
    backlog, colour = radio_backlog(simulation)[:, layer], layer_colour(layer)
    area = 22 * _marker_scale(graph) * np.sqrt(np.minimum(backlog, 2500))
    drawn = [_dots(axes, places, area, color=colour, alpha=0.35, linewidths=0, zorder=3)]
    last_slot = max(simulation.slot - 1, 0)
    sent = (state.activity.last_slot == last_slot) & (graph.link_layer == layer)
    if sent.any():
        start, end = places[graph.link_source[sent]], places[graph.link_target[sent]]
        drawn.append(
            axes.quiver(
                *start.T,
                *(end - start).T,
                color=colour,
                angles="xy",
                scale_units="xy",
                scale=1,
                units="dots",
                width=max(1.0, 2.6 * _marker_scale(graph) ** 0.5),
                headwidth=4,
                zorder=4,
            )
        )
    return drawn


def _draw_backlog(axes: Axes, simulation: Simulation) -> list[Artist]:
    backlog = simulation.state.ledger.backlog[: simulation.slot]
    slots = np.arange(1, len(backlog) + 1)
    axes.set_ylim(0, 1.1 * backlog.max(initial=1))
    status = f"slot {simulation.slot}: {simulation.state.ledger.delivered.sum():,} delivered"
    return [
        *axes.plot(slots, backlog, color=_INK, linewidth=1.2),
        axes.fill_between(slots, backlog, color=_FAINT, alpha=0.3, linewidth=0),
        axes.text(1, 1, status, ha="right", va="bottom", transform=axes.transAxes),
    ]


def _legend_entries() -> list[Line2D]:
    hollow: dict[str, Any] = {"linestyle": "", "markerfacecolor": "none", "color": _INK}
    return [
        Line2D([], [], color="#DADCE0", label="link"),
        Line2D([], [], color=_INK, linewidth=2, label="scheduled link"),
        Line2D([], [], linestyle="", marker="o", markersize=11, color=_FAINT, label="queue"),
        Line2D([], [], marker="^", label="source", **hollow),
        Line2D([], [], marker="s", label="destination", **hollow),
    ]
