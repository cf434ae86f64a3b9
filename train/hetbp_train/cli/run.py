"""`hetbp run`."""

import json
import math
from functools import partial
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.table import Table
from typer import Option

import hetbp_gym as hb
from hetbp_gym.measures import MEASURES, goals_of
from hetbp_train.cli import options
from hetbp_train.progress import track
from hetbp_train.specs import loaded_policy
from hetbp_train.workers import one_torch_thread


def run(
    file: options.File = None,
    policy: options.PolicySpec = "reference",
    devices: options.Devices = None,
    traffic: options.Traffic = None,
    rate: options.Rate = None,
    seed: options.Seed = None,
    slots: options.Slots = None,
    radio: options.Radio = None,
    settings: options.Settings = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Also save the scenario to this file.")
    ] = None,
    signalling: options.Signalling = False,
    trace: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write every hop of every packet to this CSV file."),
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print the whole result as one JSON object instead of a table.")
    ] = False,
) -> None:
    """Run one episode and print its measures.

    The table has a column for all the flows, and one each for the streaming and the bursty flows.
    Delays are in slots, and goodput is in packets per slot.
    """
    with loaded_policy(policy) as chosen, one_torch_thread():
        scenario = options.scenario_from(
            file,
            settings,
            num_devices=devices,
            traffic=traffic,
            rate=rate,
            seed=seed,
            slots=slots,
            radio=options.parse_radio(radio),
        )
        if save is not None:
            scenario.save(save)
        progress = partial(track, description="Running")
        result = hb.simulate(
            scenario, chosen, signalling=signalling, trace=bool(trace), progress=progress
        )
    if trace is not None:
        from hetbp_train.evaluation.tables import write_csv

        write_csv(trace, result.trace_table())
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        print(f"{policy} ({chosen.knows}) on {scenario}")
        _print_result(result)


def _print_result(result: hb.Result) -> None:
    table = Table("", box=None, pad_edge=False)
    for heading in ("all", "streaming", "bursty"):
        table.add_column(heading, justify="right")
    parts, goals = (result, result.streaming, result.bursty), goals_of(result)
    for measure in sorted(
        MEASURES.values(), key=lambda each: each.unit != "packets"
    ):  # counts first
        name, form = measure.name, measure.printed
        if form and measure.is_shown(goals) and getattr(result, name, None) is not None:
            values = (getattr(part, name, math.nan) for part in parts)
            table.add_row(name, *("-" if math.isnan(v) else format(v, form) for v in values))
    Console().print(table)
    loads = ", ".join(f"{name} {load:,}" for name, load in result.modality_load.items())
    print(f"packet hops: {loads}")
    if result.failed_transmissions:
        sent = sum(result.modality_transmissions.values())
        print(f"failed transmissions: {result.failed_transmissions:,} of {sent:,}")
    print(f"energy {result.energy:,.6g}, footprint {result.footprint:,.6g} per slot")
    if result.signalling is not None:
        costs = ", ".join(f"{name} {cost:,.1f}" for name, cost in vars(result.signalling).items())
        print(f"signalling per slot: {costs}")
