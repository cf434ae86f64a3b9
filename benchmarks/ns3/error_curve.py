"""Fit the curve of `LinkBudget(errors="packet")` to ns-3: python benchmarks/ns3/error_curve.py

A lone sender sends packets with each scheme, at SNRs around that scheme's threshold. The script
fits the curve's two constants to the packets of 200 bytes, prints how well the curve then predicts
other sizes, and draws results/ns3/error-curve.png. It takes a few seconds.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from ns3_reception import THRESHOLDS_DB, Ns3Error, Ns3Reception, ask
from scipy.optimize import brentq, least_squares
from scipy.special import expit

import hetbp_gym as hb
from hetbp_train.evaluation import plots
from hetbp_train.evaluation.tables import markdown_table
from hetbp_train.progress import track

OUT = Path("results/ns3")
FITTED_BYTES, SIZES = 200, (200, 50, 1500)
FRAMES, PACKETS = 10, 40  # at each point of a curve, and in each frame
# How far the SNR lies below the scheme's threshold. The offset avoids ties with other thresholds.
SHORTFALLS_DB = np.arange(-1, 8, 0.25) + 0.125
# Below the slowest scheme's threshold, a frame's header is lost. That is no part of the curve.
DETECTED = THRESHOLDS_DB[:, None] - SHORTFALLS_DB >= THRESHOLDS_DB[0]


def measure(packet_bytes: int) -> np.ndarray:
    """Return ns-3's packet error rate for each scheme and shortfall."""
    radio, ns3 = hb.LinkBudget("5GHz", packet_bytes=packet_bytes), Ns3Reception(floor=False)
    rates = np.empty(DETECTED.shape)
    points = track([*np.ndindex(rates.shape)], f"{packet_bytes} bytes")
    for point, (scheme, step) in enumerate(points):
        frame = [scheme], [PACKETS], [[THRESHOLDS_DB[scheme] - SHORTFALLS_DB[step]]]
        seeds = range(point * FRAMES, (point + 1) * FRAMES)
        received = ask([ns3.request(radio, radio.bands[0], *frame, seed) for seed in seeds])
        rates[scheme, step] = 1 - np.mean(received) / PACKETS
    return rates


def curve(shortfall_db, half_lost_db, width_db, packet_bytes=FITTED_BYTES):
    """Return the packet error rate by the formula of the manual's page "A check against ns-3"."""
    start = expit(-half_lost_db / width_db)
    rate = (expit((np.maximum(shortfall_db, 0) - half_lost_db) / width_db) - start) / (1 - start)
    return 1 - (1 - rate) ** (packet_bytes / FITTED_BYTES)


def errors(constants, rates, packet_bytes=FITTED_BYTES) -> np.ndarray:
    return (curve(SHORTFALLS_DB, *constants, packet_bytes) - rates)[DETECTED]


def half_lost(rates: np.ndarray) -> list[float]:
    """Return the shortfall at which half the packets fail, for the schemes that get that far."""
    found = [np.interp(0.5, np.maximum.accumulate(each), SHORTFALLS_DB) for each in rates]
    lowest = THRESHOLDS_DB - THRESHOLDS_DB[0] - 0.25
    return [each for each, limit in zip(found, lowest, strict=True) if each < limit]


def report(constants, measured: dict[int, np.ndarray]) -> str:
    table = [["Bytes", "Half lost in ns-3, dB", "On the curve, dB", "RMS error", "Loss above, %"]]
    for size, rates in sorted(measured.items()):
        theirs = half_lost(rates)
        ours = brentq(lambda x, size=size: curve(x, *constants, size) - 0.5, 0, 20)
        spread = f"{np.mean(theirs):.1f} ({min(theirs):.1f} to {max(theirs):.1f})"
        error = np.sqrt(np.mean(errors(constants, rates, size) ** 2))
        above = 100 * rates[:, SHORTFALLS_DB < 0].mean()
        table.append([str(size), spread, f"{ours:.1f}", f"{error:.2f}", f"{above:.2f}"])
    return markdown_table(table)


def draw(constants, measured: dict[int, np.ndarray]) -> None:
    with rc_context(plots.STYLE):
        figure = Figure((11, 3.6), layout="constrained")
        panels = figure.subplots(1, len(measured), sharey=True)
        for axes, (size, rates) in zip(panels, sorted(measured.items()), strict=True):
            for threshold, each in zip(THRESHOLDS_DB, rates, strict=True):
                axes.plot(SHORTFALLS_DB, each, linewidth=1, label=f"ns-3, {threshold:.0f} dB")
            axes.plot(SHORTFALLS_DB, curve(SHORTFALLS_DB, *constants, size), "k--", label="Fit")
            axes.set(title=f"{size} bytes", xlabel="SNR below the scheme's threshold, dB")
        panels[0].set(ylabel="Packet error rate")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
        OUT.mkdir(parents=True, exist_ok=True)
        plots.save(figure, OUT / "error-curve")


if __name__ == "__main__":
    try:
        measured = {size: measure(size) for size in SIZES}
    except Ns3Error as error:
        sys.exit(str(error))
    constants = least_squares(errors, (3, 1), bounds=(0.01, 20), args=[measured[FITTED_BYTES]]).x
    print(f"Half lost at {constants[0]:.2f} dB, width {constants[1]:.2f} dB\n")
    print(report(constants, measured))
    draw(constants, measured)
