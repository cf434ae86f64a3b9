"""Stepping many episodes in one compiled call."""

from functools import partial
from typing import Any

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.compiling import entry, kernel, put, repeated
from hetbp_gym.envs.running.batch import OWN, REFERENCE, Batch, collect
from hetbp_gym.envs.running.threads import Crew, begin, claim, end
from hetbp_gym.envs.views import graph
from hetbp_gym.envs.views.actions import Offsets, steer
from hetbp_gym.envs.views.padded import PaddedView
from hetbp_gym.envs.views.padded_features import observe
from hetbp_gym.envs.views.padded_layout import Fixed, Frames
from hetbp_gym.sim.data.layout import NOW, PAUSE, PHASES, ROUTE, STEER
from hetbp_gym.sim.stages.slot import advance, preview_offers


class Lockstep:
    """Steps a batch's episodes in compiled code, on several threads.

    A step that needs Python, such as an episode's last or one with a change of the network, is left
    to `Batch.step`. So are all steps under a view that compiled code cannot build.
    """

    def __init__(self, batch: Batch, threads: int) -> None:
        self.batch, self.crew = batch, Crew(threads, len(batch.episodes))
        self.size = size = len(batch.episodes)
        self.sides = 2 if batch.setup.reward.needs_reference else 1
        self.strides = np.ones(size, np.int64)
        self.bias_deadlines = np.zeros(size, np.int64)
        self.handles = repeated(batch.episode(0).simulation.handle, self.sides * size)
        view, self.graph_view = batch.setup.view, None
        if isinstance(view, graph.GraphView) and view.is_compiled:
            self.graph_view, self.fixed = (
                view,
                repeated(view.fixed(batch.episode(0).simulation), size),
            )
        for row in range(size):
            self.follow(row)

    def follow(self, row: int) -> None:
        """Refresh what is cached about an episode that Python has started or stepped."""
        self.batch.follow_graph(row)
        episode = self.batch.episode(row)
        self.strides[row] = episode.stride
        self.bias_deadlines[row] = episode.bias_deadline
        put(self.handles, row, episode.simulation.handle)
        if self.graph_view is not None:
            put(self.fixed, row, self.graph_view.fixed(episode.simulation))
        if episode.twin is not None:
            put(self.handles, self.size + row, episode.twin.handle)

    def step(self, frames: Any, slots: Array) -> None:
        """Step the episodes. `slots` gets each one's new slot, or -1 if it is left to Python."""
        batch, view = self.batch, self.batch.setup.view
        if self.graph_view is not None:
            arguments = batch.actions, self.fixed, frames.arrays, batch.tallies, slots
            self.crew.run(partial(_step_graphs, self.handles, *arguments))
            return
        if not isinstance(view, PaddedView):
            slots[:] = -1
            return
        step_rows = partial(
            _step_rows,
            self.handles,
            batch.actions,
            view.offsets,
            batch.setup.decision_phase,
            self.strides,
            self.bias_deadlines,
            batch.observer.fixed,
            frames,
            batch.tallies,
            slots,
        )
        self.crew.run(step_rows)


@kernel
def _next_slot(handles: Any, row: int, rows: int, stride: int, phase: int) -> int:
    """The slot of the episode's next decision, or -1 if Python has work to do by then."""
    slot = handles[row].state.clock[NOW] // PHASES + stride
    for index in range(row, len(handles), rows):
        if slot * PHASES + phase >= handles[index].state.clock[PAUSE]:
            return -1
    return slot


@kernel
def _run_to(handles: Any, row: int, slot: int, phase: int, tallies: Array) -> None:
    """Advance an episode, and its reference if it has one, and collect the step's sums."""
    rows = len(tallies)
    advance(handles[row], slot * PHASES + phase)
    collect(handles[row], tallies, row, OWN)
    if len(handles) > rows:
        advance(handles[rows + row], slot * PHASES)
        collect(handles[rows + row], tallies, row, REFERENCE)


@entry
def _step_rows(
    handles: Any,
    actions: Array,
    offsets: Offsets,
    phase: int,
    strides: Array,
    bias_deadlines: Array,
    fixed: Fixed,
    frames: Frames,
    tallies: Array,
    slots: Array,
    board: Array,
    bell: Array,
    first_row: int,
) -> None:
    """One thread's work: from `first_row` on, step each episode that no other has claimed."""
    rows, finished = len(slots), 0
    begin(bell, first_row)
    for turn in range(first_row, first_row + rows):
        row = turn % rows
        if not claim(board, row):
            continue
        finished += 1
        slot = slots[row] = _next_slot(handles, row, rows, strides[row], phase)
        if slot < 0:
            continue
        handle = handles[row]
        steer(handle, actions[row], offsets, fixed.rate_unit[row])
        _run_to(handles, row, slot, phase, tallies)
        if phase <= ROUTE:
            preview_offers(handle)
        observe(handle, fixed, frames, row, slot + strides[row] > bias_deadlines[row])
    end(board, first_row, finished)


@entry
def _step_graphs(
    handles: Any,
    actions: Array,
    fixed: Any,
    frames: graph.GraphFrames,
    tallies: Array,
    slots: Array,
    board: Array,
    bell: Array,
    first_row: int,
) -> None:
    """Do the work of `_step_rows` under the graph view of the scheduler."""
    rows, finished = len(slots), 0
    begin(bell, first_row)
    for turn in range(first_row, first_row + rows):
        row = turn % rows
        if claim(board, row):
            finished += 1
            slots[row] = _next_slot(handles, row, rows, 1, STEER)
            if slots[row] >= 0:
                graph.steer(handles[row], actions[row])
                _run_to(handles, row, slots[row], STEER, tallies)
                graph.observe(handles[row], fixed[row], frames, row)
    end(board, first_row, finished)
