"""The trace as tables, of packets and of transmissions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hetbp_gym.checks import Array
from hetbp_gym.records import Record
from hetbp_gym.scenario.radio import decibels
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.sim.data.trace import BORN, DROP, HOP, KINDS, LEVELS, RECEIVED, SENT

if TYPE_CHECKING:
    import pandas as pd

_FATES = ("in network", "delivered", "dropped")
_OUTCOMES = ("success", "interference", "weak signal", "loss", "reception")  # as in `layout`


@dataclass(frozen=True, eq=False)
class Trace(Record):
    """An episode's recorded packet events, with the names needed to make a table of them."""

    events: Array  # (4, events) first number, packets, kind and subject, slot
    device_ids: tuple[str, ...]
    layer_names: tuple[str, ...]
    modality_names: tuple[str, ...]
    flow_ends: Array  # (2, F) devices

    @classmethod
    def of(cls, events: Array, scenario: Scenario, layer_names: tuple[str, ...]) -> "Trace":
        """Return the trace of the events that `events_of` read from the simulator."""
        columns = np.array([events[name] for name in ("number", "packets", "flow", "born")], int)
        ends = np.array([scenario.flow_source, scenario.flow_target])
        network = scenario.network
        return cls(columns, network.device_ids, layer_names, network.modality_names, ends)

    def _of_kind(self, kind: int) -> tuple[Array, Array, Array, Array]:
        """Return the fields `number` and `packets`, the subject and the slot of these events."""
        number, packets, subject, slot = self.events[:, self.events[2] % KINDS == kind]
        return number, packets, subject // KINDS, slot

    def _by_packet(self, kind: int) -> tuple[Array, Array, Array]:
        """Return the packet, subject and slot of each event of this kind, sorted by packet."""
        first, packets, subject, slot = self._of_kind(kind)
        packet = np.repeat(first - packets.cumsum() + packets, packets) + np.arange(packets.sum())
        order = np.argsort(packet, kind="stable")
        return packet[order], subject.repeat(packets)[order], slot.repeat(packets)[order]

    def table(self) -> "pd.DataFrame":
        """Return the table that `Result.trace_table` describes."""
        import pandas as pd

        numbers, flow, birth = self._by_packet(BORN)
        packet, receiver, slot = self._by_packet(HOP)
        target, layer = np.divmod(receiver, len(self.layer_names))
        hop = np.arange(len(packet)) - np.searchsorted(packet, packet) + 1
        source = np.where(hop == 1, self.flow_ends[0, flow[packet]], np.roll(target, 1))
        arrives = target == self.flow_ends[1, flow[packet]]
        fate, delay = np.zeros(len(numbers), int), np.full(len(numbers), np.nan)
        fate[packet[arrives]], fate[self._by_packet(DROP)[0]] = 1, 2
        delay[packet[arrives]] = slot[arrives] + 1 - birth[packet[arrives]]
        named = pd.Categorical.from_codes
        packets = {"flow": flow, "birth": birth, "fate": named(fate, _FATES), "delay": delay}
        hops = {
            "hop": hop,
            "slot": slot,
            "source": named(source, self.device_ids),
            "target": named(target, self.device_ids),
            "modality": named(layer, self.layer_names),
        }
        by_hop = pd.DataFrame({"packet": packet, **hops})
        table = pd.DataFrame({"packet": numbers, **packets}).merge(by_hop, how="left", on="packet")
        return table.astype(dict.fromkeys(("delay", "hop", "slot"), "Int64"))

    def transmissions(self, levels: bool) -> "pd.DataFrame":
        """Return the table that `Result.transmissions_table` describes."""
        import pandas as pd

        target, packets, source, slot = self._of_kind(SENT)
        outcome, received, modality, _ = self._of_kind(RECEIVED)
        named = pd.Categorical.from_codes
        columns = {
            "slot": slot,
            "source": named(source, self.device_ids),
            "target": named(target, self.device_ids),
            "modality": named(modality, self.modality_names),
            "packets": packets,
            "received": received,
            "outcome": named(outcome, _OUTCOMES),
        }
        if levels:
            ratios = np.array(self._of_kind(LEVELS)[:2], np.uint32).view(np.float32)
            columns["power_db"], columns["sinr_db"] = decibels(ratios.astype(float))
        return pd.DataFrame(columns)
