"""Movement files of ns-2, as setdest, BonnMotion and SUMO write them."""

import math
import re
from collections import defaultdict

from hetbp_gym.importing.cells import is_number
from hetbp_gym.importing.draft import Track
from hetbp_gym.importing.formats.contents import Contents
from hetbp_gym.importing.movement import stays
from hetbp_gym.importing.report import count, some
from hetbp_gym.importing.sheet import Sheet

NS2_LINE = re.compile(
    r"^\s*(?:\$ns_\s+at\s+(?P<time>\S+)\s+\")?\\?\$node_\((?P<node>\w+)\)\s+"
    r"(?:set\s+(?P<axis>[XYZ])_\s+(?P<value>[^\s\"]+)|setdest\s+(?P<goal>\S+\s+\S+\s+[^\s\"]+))\s*\"?\s*$",
    re.M | re.I,
)

# A movement command.
Order = tuple[float, str | None, list[float]]  # its time, the axis of a jump, and its numbers


def read_ns2(content: str, contents: Contents) -> None:
    """Read the initial positions into a sheet of devices, and the movement into tracks."""
    contents.form = "ns-2 movement"
    nodes: dict[str, dict[str, float]] = defaultdict(dict)
    orders: dict[str, list[Order]] = defaultdict(list)
    others = []
    placed_late = False  # whether a node gets its first position after others have commands
    for number, line in enumerate(contents.progress(content.splitlines(), "Reading moves"), 1):
        match = NS2_LINE.match(line)
        words = [match["time"] or "0", *(match["goal"] or match["value"]).split()] if match else []
        if not match or not all(map(is_number, words)) or float(words[0]) < 0:
            if line.strip():
                others.append(f"{number}: {line.strip()}")
            continue
        time, *values = map(float, words)
        placed_late |= bool(orders) and match["node"] not in nodes
        own, axis = nodes[match["node"]], match["axis"] and match["axis"].upper()
        if axis == "Z":
            own.update({"Z_": values[0]} if values[0] else {})
        elif axis and not time:
            own[axis.lower()] = values[0]
        else:
            orders[match["node"]].append((time, axis, values))
    if others:
        contents.left_out.append(f"{count(len(others), 'other line')} ({some(others)})")
    for node, own_orders in list(orders.items()):
        own_orders.sort(key=lambda order: order[0])
        if not {"x", "y"} <= nodes[node].keys():
            contents.left_out.append(f"the moves of node {node}, which has no first position")
            del orders[node]
    if orders:
        _read_moves(nodes, orders, placed_late, contents)
    records = [{"id": node, **own} for node, own in nodes.items()]
    contents.sheets.append(Sheet.of_records("devices", records))


def _read_moves(
    nodes: dict[str, dict[str, float]],
    orders: dict[str, list[Order]],
    placed_late: bool,
    contents: Contents,
) -> None:
    """Convert each node's movement commands to a track.

    A file from SUMO is recognised because SUMO places each vehicle only when it enters, and then
    sends it to the position that it already has.
    """
    starts = {node: [nodes[node]["x"], nodes[node]["y"]] for node in orders}
    by_sumo = placed_late and all(own[0][2][:2] == starts[node] for node, own in orders.items())
    origin = 0.0
    if by_sumo or contents.options.absent == "zero":
        origin = min(own[0][0] for own in orders.values())
        times = {node: [order[0] - origin for order in own] for node, own in orders.items()}
        contents.stays |= stays(times, contents.options, all_move=True)
        if origin:
            contents.assumed.append(f"slot 0 is at {origin:g} s, when the first node enters")
    elif late := [f"{node} at {own[0][0]:g} s" for node, own in orders.items() if own[0][0] > 0]:
        contents.options.use("absent")
        contents.assumed.append(
            f"nodes whose first command comes later ({some(late)}) are there from the start; with "
            "--absent zero, each is there from its first command to its last"
        )
    for node, own in contents.progress(orders.items(), "Following moves"):
        x, y = starts[node]
        contents.tracks[node] = _track(x, y, [(time - origin, axis, to) for time, axis, to in own])


def _track(x: float, y: float, orders: list[Order]) -> Track:
    """The waypoints of a node that starts at (x, y). A new command interrupts the previous one."""
    track: Track = [(0.0, x, y)]
    for time, axis, values in orders:
        arrival, x, y = track[-1]
        if arrival > time:
            start, from_x, from_y = track[-2]
            share = (time - start) / (arrival - start)
            x, y = from_x + share * (x - from_x), from_y + share * (y - from_y)
            track.pop()
        track.append((time, x, y))
        if axis is not None:  # a jump
            track.append((time, values[0], y) if axis == "X" else (time, x, values[0]))
        elif values[2] > 0:
            way = math.hypot(values[0] - x, values[1] - y)
            track.append((time + way / values[2], values[0], values[1]))
    return track
