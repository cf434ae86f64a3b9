"""Measures the time and memory of importing large tables. This is a section of speed.py."""

import json
import tempfile
from pathlib import Path

import numpy as np

from processes import python
from timing import print_table

IMPORT = """
import json, time, hetbp_gym as hb
def peak():
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
hb.import_scenario({small!r})
before, start = peak(), time.perf_counter()
hb.import_scenario({path!r}, load=0.5).scenario.save({path!r} + ".json")
print(json.dumps([time.perf_counter() - start, peak() - before]))
"""


def links(rows: int) -> str:
    """A CSV of links, for a ring in which each device is linked to the next fifty."""
    devices, rates = max(rows // 50, 101), np.random.default_rng(0).uniform(1, 20, rows)
    lines = (
        f"n{row % devices},n{(row + 1 + row // devices) % devices},{rate:.2f}\n"
        for row, rate in enumerate(rates)
    )
    return "source,target,rate\n" + "".join(lines)


def positions(rows: int) -> str:
    places = np.random.default_rng(0).uniform(0, 1000, (rows, 2))
    return "id,x,y\n" + "".join(f"n{row},{x:.1f},{y:.1f}\n" for row, (x, y) in enumerate(places))


def importing() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "table.csv")
        small.write_text(links(200))
        for table, size in (
            (links, 10_000),
            (links, 100_000),
            (links, 990_000),
            (positions, 19_000),
        ):
            path.write_text(table(size))
            spent, memory = json.loads(python(IMPORT.format(small=str(small), path=str(path))))
            rows.append(
                {
                    "Table": f"{size:,} {table.__name__}",
                    "Seconds": f"{spent:.1f}",
                    "µs for each row": f"{1e6 * spent / size:.0f}",
                    "kB for each row": f"{memory / 1e3 / size:.1f}",
                }
            )
    print_table("Importing with --load 0.5, and saving", rows)
