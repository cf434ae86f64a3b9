"""Measures the size of a replay's page, and how quickly it responds in headless Chromium.

Usage: python benchmarks/replay_page.py

It needs the `dev` extra, and `chromium` on PATH. Each response is timed until its maps are drawn.
"""

import shutil
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

import hetbp_gym as hb
from hetbp_train import replay
from timing import print_table, seconds

SCENARIOS = {
    "The paper's model": {},
    "A link budget": {"radio": {}},
    "Overload": {"traffic": "streaming", "rate": 12},
    "Movement and failures": hb.TASKS["mobile"].settings,
}
# Reading a pixel makes the browser finish the drawing that it would otherwise put off.
RESPONSES = """([id, property, event, values]) => values.map(value => {
    const control = document.getElementById(id), start = performance.now();
    control[property] = value;
    control.dispatchEvent(new Event(event));
    for (const canvas of document.querySelectorAll("canvas")) {
        canvas.getContext("2d").getImageData(0, 0, 1, 1);
    }
    return performance.now() - start;
})"""


def open_page(page: Page, file: Path) -> None:
    page.goto(file.as_uri())
    page.locator("main").wait_for()


def measure(page: Page, file: Path, scenario: hb.Scenario) -> dict[str, str]:
    writing = seconds(partial(replay, ["reference", "joint"], scenario, file))
    opening = seconds(partial(open_page, page, file))
    slots = page.evaluate(RESPONSES, ["slider", "value", "input", list(range(0, 1000, 33))])
    flows = page.evaluate(RESPONSES, ["flow", "selectedIndex", "change", list(range(10))])
    return {
        "Size": f"{file.stat().st_size / 1e6:.1f} MB",
        "Writing": f"{writing:.1f} s",
        "Opening": f"{opening:.1f} s",
        "Another slot": f"{statistics.median(slots):.0f} ms",
        "Another flow": f"{statistics.median(flows):.0f} ms",
    }


if __name__ == "__main__":
    program = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_page(offline=True, viewport={"width": 1366, "height": 768})
        rows = []
        for index, (title, settings) in enumerate(SCENARIOS.items()):
            scenario = hb.random_scenario(**{"num_devices": 100, "slots": 1000, **settings})
            rows.append(
                {"Scenario": title, **measure(page, Path(folder, f"{index}.html"), scenario)}
            )
    print_table("A replay of 100 devices and 1000 slots", rows)
