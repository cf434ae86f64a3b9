"""Policies under a jammer that reacts to what it hears: python examples/reactive_jammer.py

The jammer stands in the middle of the network, and jams the band that has lately been the loudest
there. It is a scenario's reception function, which the guide "Decide what gets through" explains.
"""

import numpy as np

import hetbp_gym as hb
from hetbp_train import evaluate


class ReactiveJammer:
    """A reception function that adds a jammer's power to the interference on one band.

    Args:
        power_db: The jammer's power, in dB relative to that of a device.
        memory: The share of what it has heard that it still remembers one slot later.
    """

    def __init__(self, power_db=0.0, memory=0.8):
        self.power_db, self.memory = power_db, memory

    def reset(self):
        # Each episode calls this on its own copy of the jammer, so episodes share no memory.
        self.heard = 0.0

    def __call__(self, air: hb.Air):
        radio, positions = air.network.radio, air.network.positions
        # The SNR between the jammer and each device at full power, with shape (bands, devices).
        metres = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
        gain_db = np.array([radio.snr_db(band, metres) for band in radio.bands])

        # Choose the band from earlier slots only. A jammer that has heard nothing stays silent.
        jammed = (air.modality == np.argmax(self.heard)) & np.any(self.heard)

        # Listen: add up, for each band, the power that arrives from this slot's senders.
        arriving = 10 ** ((gain_db[air.modality, air.source] + air.power_db) / 10)
        now = np.bincount(air.modality, arriving, minlength=len(radio.bands))
        self.heard = self.memory * self.heard + now

        # Jam: both powers are in units of the noise, and the first includes the noise itself.
        disturbance = 10 ** ((air.snr_db - air.sinr_db) / 10)
        jamming = 10 ** ((gain_db[air.modality, air.target] + self.power_db) / 10)
        sinr_db = air.snr_db - 10 * np.log10(disturbance + jamming)
        return np.where(jammed & (sinr_db < air.needed_db), 0, air.received)


if __name__ == "__main__":
    # Both evaluations use the same seeds, and so the same networks, packets and fading.
    scenarios = {"devices": 30, "topologies": 8, "flow_sets": 1, "slots": 300, "radio": {}}
    policies = ["joint", "joint-sinr", "sp-only"]
    print("Mean delay in slots, and its change from the reference with a 95 % interval")
    for title, reception in {"No jammer": None, "Reactive jammer": ReactiveJammer()}.items():
        summary = evaluate(policies, reception=reception, workers=1, **scenarios).summary
        print(f"\n{title}")
        for row in summary.query("metric == 'delay'").itertuples():
            change = f"{row.percent:+5.0f} % [{row.percent_low:+.0f}, {row.percent_high:+.0f}]"
            print(f"  {row.policy:11}{row.mean:6.1f}", "" if row.policy == "reference" else change)
