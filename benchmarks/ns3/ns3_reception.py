"""A reception function under which ns-3 decides which packets get through.

    scenario = hb.random_scenario(40, radio=hb.LinkBudget(), reception=Ns3Reception())

It needs a C++ compiler and ns-3, and builds receive.cc on first use. The manual's page "A check
against ns-3" describes what ns-3 is given and what it decides.
"""

import atexit
import hashlib
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import hetbp_gym as hb

SOURCE = Path(__file__).resolve().with_name("receive.cc")
BUILD = SOURCE.parents[2] / "build" / "ns3"
# They are listed here because Debian's `pkg-config --libs ns3-wifi` names a missing library.
LIBRARIES = ("wifi", "core", "network", "mobility", "propagation")
INSTALL = "On Debian 12, which has ns-3.37, run: sudo apt-get install g++ libns3-dev"

THRESHOLDS_DB = hb.LinkBudget().bands[0].schemes[:, 1]  # of 802.11n's schemes 0 to 7
FLOOR_DBM, NO_FLOOR_DBM = -82, -200  # the weakest frame that ns-3 detects, by default and at all
PACKET_BYTES = range(36, 4096)  # a packet holds its headers, and fits in an aggregate frame

_TURN = threading.Lock()


class Ns3Error(RuntimeError):
    """ns-3 is missing, or its program has stopped."""


@dataclass(frozen=True)
class Ns3Reception:
    """A scenario's `reception` function that hands each slot to ns-3's 802.11n physical layer.

    ns-3 gets each transmission's scheme, packets and faded signal, and the mean power of every
    other sender on its band, all at the chosen transmit powers. It keeps nothing between slots and
    takes its random draws from `air.rng`, so batches, worker processes and forks all work.

    Args:
        floor: Whether a frame weaker than -82 dBm goes undetected, as is ns-3's default. On a band
            that is not 20 MHz wide, this floor moves with the noise.
    """

    floor: bool = True

    def __call__(self, air: hb.Air) -> np.ndarray:
        radio = air.network.radio
        _check(radio)
        schemes = np.abs(air.needed_db[:, None] - THRESHOLDS_DB).argmin(axis=1)
        seeds = air.rng.integers(2**31, size=len(radio.bands))
        requests, places = [], []
        for modality in np.unique(air.modality):
            band, own = radio.bands[modality], np.flatnonzero(air.modality == modality)
            if (air.packets[own] > radio.packets(band)[-1]).any():
                raise ValueError(
                    f"ns-3 cannot send more packets in a slot than {band.name}'s fastest scheme "
                    "carries. Leave out the recorded rates or the channel function"
                )
            gains_db = air.network.mean_snr_db[modality][np.ix_(air.source[own], air.target[own])]
            snr_db = gains_db + air.power_db[own, None]
            np.fill_diagonal(snr_db, air.snr_db[own])
            frames = schemes[own], air.packets[own], snr_db
            requests.append(self.request(radio, band, *frames, seeds[modality]))
            places.append(own)
        received = np.zeros_like(air.packets)
        for own, counts in zip(places, ask(requests), strict=True):
            received[own] = counts
        return np.where(air.lost, 0, received)

    def request(self, radio, band, schemes, packets, snr_db, seed) -> str:
        """Describe n simultaneous transmissions on one band, as a line of input for receive.cc.

        `schemes` and `packets` have the shape (n,). `snr_db[i, j]` is the power of sender i at
        receiver j, in dB above the noise.
        """
        floor_dbm = FLOOR_DBM if self.floor else NO_FLOOR_DBM
        header = seed, band.noise_figure_db, floor_dbm, int(radio.packet_bytes), len(schemes)
        frames = np.column_stack([schemes, packets]).ravel().tolist()
        levels = np.maximum(snr_db, -300).ravel().tolist()  # C++ cannot read minus infinity
        return " ".join(map(str, [*header, *frames, *levels]))


def _check(radio: hb.LinkBudget | None) -> None:
    if radio is None:
        raise ValueError("ns-3 needs signal levels. Give the scenario radio=hb.LinkBudget()")
    if not radio.sinr:
        raise ValueError("ns-3 always counts interference, so it cannot honour sinr=False")
    if radio.packet_bytes % 1 or int(radio.packet_bytes) not in PACKET_BYTES:
        raise ValueError(
            f"ns-3 needs a whole number of packet_bytes from {PACKET_BYTES[0]} to "
            f"{PACKET_BYTES[-1]}, not {radio.packet_bytes:g}"
        )
    for band in radio.bands:
        if band.mcs is not None:
            raise ValueError(f"ns-3 sends the schemes of 802.11n, but {band.name} has its own mcs")


def ask(requests: Sequence[str]) -> list[list[int]]:
    """Return, for each request, the packets that ns-3 lets through in each transmission."""
    with _TURN:
        process, answers = _process(os.getpid()), []
        try:
            for request in requests:
                print(request, file=process.stdin, flush=True)
                answers.append([int(count) for count in process.stdout.readline().split()])
                if not answers[-1]:
                    raise Ns3Error(f"ns-3 stopped at the request {request:.200}")
        except BaseException:  # a late answer must not be taken for that of the next request
            process.kill()
            _process.cache_clear()
            raise
        return answers


@cache
def _process(owner: int) -> subprocess.Popen:
    """Start ns-3 once for each `owner`, since a forked worker must not use its parent's pipes."""
    process = subprocess.Popen(program(), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.__exit__, None, None, None)
    return process


def program() -> Path:
    """Return the path of the compiled receive.cc, and build it if it is missing or out of date."""
    path = BUILD / f"receive-{hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:10]}"
    if path.exists():
        return path
    print(f"Building {SOURCE.name}, which takes a few seconds", file=sys.stderr)
    BUILD.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    command = [os.environ.get("CXX", "g++"), "-std=c++17", "-O1", SOURCE, "-o", partial]
    try:
        built = subprocess.run(
            [*command, *(f"-lns3-{name}" for name in LIBRARIES)], capture_output=True, text=True
        )
    except FileNotFoundError:
        raise Ns3Error(f"the C++ compiler {command[0]} is missing. {INSTALL}") from None
    if built.returncode:
        raise Ns3Error(
            f"{built.stderr[:2000]}\n{SOURCE.name} does not build, so ns-3 is missing or has "
            f"another version. {INSTALL}"
        )
    return partial.replace(path)
