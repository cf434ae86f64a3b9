"""The replay's page, driven in headless Chromium with no network."""

import os
import shutil

import pytest

import hetbp_gym as hb
from hetbp_train import replay
from support import line_scenario

pytestmark = pytest.mark.slow

MARKUP = "</script><img src=x onerror=alert(1)><!--${data}"
CELLS = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        give_up = pytest.fail if os.environ.get("HETBP_NEEDS_BROWSER") else pytest.skip
        give_up("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # No name resolves, so the browser's own background requests go nowhere either.
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a replay, and returns the page and the results. No request or error may follow."""
    context = browser.new_context(offline=True, viewport={"width": 1366, "height": 768})
    context.set_default_timeout(60_000)
    file, page, faults = tmp_path / "replay.html", context.new_page(), []
    page.on("request", lambda request: request.url == file.as_uri() or faults.append(request.url))
    for event in ("pageerror", "console", "dialog"):
        page.on(event, lambda fault: faults.append(str(fault)))

    def opened(policies, scenario):
        results = replay(policies, scenario, file)
        page.goto(file.as_uri())
        page.locator("#status", has_text="Loading").wait_for(state="hidden")
        assert faults == []
        return page, list(results.values())

    yield opened
    context.close()
    assert faults == []


def rows_of(table):
    return table.locator("tbody tr").evaluate_all(CELLS)


def by_heading(page, selector):
    return {heading: cells for heading, *cells in rows_of(page.locator(selector))}


def slot_tables(page, policy):
    """The rows of the queues and of the transmissions under "This slot in numbers"."""
    tables = page.locator("#slot-tables > div").nth(policy).locator("table")
    return rows_of(tables.nth(0)), rows_of(tables.nth(1))


def open_numbers(page):
    page.locator("#numbers summary").press("Enter")
    page.locator("#slot-tables table").first.wait_for()


def pictures(page):
    return page.locator("#player canvas").evaluate_all("all => all.map(each => each.toDataURL())")


def test_a_worked_example(show):
    # Three packets reach b in slot 0, and leave it one by one.
    scenario = line_scenario([3, 1], [hb.Flow("a", "c", arrivals=[3])], slots=5)
    page, _ = show(["sp-only", "reference"], scenario)
    open_numbers(page)
    page.locator("#slider").fill("0")
    assert slot_tables(page, 0) == ([["b", "3", "3"]], [["a → b", "radio", "3", "0"]])
    page.locator("#slider").fill("2")
    assert slot_tables(page, 0) == ([["b", "1", "1"]], [["b → c", "radio", "1", "0"]])
    measures = by_heading(page, "#measures")
    assert measures["Mean delay (slots)"][0] == "3.00"
    assert measures["Mean wait on the way (slots)"][0] == "1.00"
    assert by_heading(page, "#hops")["2"][0] == "100.0 %"
    assert by_heading(page, "#waiting")["b"][0] == "3"


@pytest.mark.parametrize("policies", [("reference", "joint"), ("aggregation", "unimodal-UHF")])
def test_the_slider_shows_each_slots_queues_and_transmissions(show, policies):
    failures = hb.Failures(mean_up=30, mean_down=5)
    dynamics = hb.Dynamics(hb.RandomWalk(0.02), failures, failures, period=5, on_failure="drop")
    scenario = hb.random_scenario(15, slots=60, loss=0.2, buffer=300, dynamics=dynamics)
    page, results = show(policies, scenario)
    open_numbers(page)
    seen = set()
    for slot in (0, 14, 15, 59):
        page.locator("#slider").fill(str(slot))
        seen.add(tuple(pictures(page)))
        for index, result in enumerate(results):
            queues, sent = slot_tables(page, index)
            assert sum(int(row[1]) for row in queues) == result.backlog[slot]
            assert all(int(held) == sum(map(int, radios)) for _, held, *radios in queues if radios)
            expected = [
                [f"{row.source} → {row.target}", row.modality, str(row.received), lost]
                for row in result.transmissions_table().query(f"slot == {slot}").itertuples()
                for lost in ["0" if row.outcome == "success" else f"{row.packets} (loss)"]
            ]
            assert sent == expected
    assert len(seen) == 4


def test_following_a_flow_shows_its_own_packets_beside_another_to_the_same_destination(show):
    network = hb.random_scenario(15, seed=1).network
    flows = [hb.Flow("0", "9", 25), hb.Flow("4", "9", 25)]
    page, results = show(["backpressure", "joint"], hb.Scenario(network, flows, slots=60))
    open_numbers(page)
    page.locator("#slider").fill("40")
    before = pictures(page)
    page.locator("#flow").select_option(label="4 → 9 (#1)")
    assert pictures(page) != before
    measures, shares = by_heading(page, "#measures"), rows_of(page.locator("#hops"))
    for index, result in enumerate(results):
        trace = result.trace_table().query("flow == 1")
        delivered = trace.query("fate == 'delivered'").groupby("packet")
        revisits = delivered["source"].nunique() < delivered.size()
        assert measures["Delay (slots)"][index] == f"{result.flows[1].delay:.2f}"
        assert measures["Mean hops"][index] == f"{delivered.size().mean():.2f}"
        assert measures["Revisited a device (%)"][index] == f"{100 * revisits.mean():.1f}"
        for hops, *percents in shares:
            low, *_, high = map(int, 2 * hops.split("–"))
            share = 100 * delivered.size().between(low, high).mean()
            assert float(percents[index].removesuffix(" %")) == pytest.approx(share, abs=0.051)
        assert sum(float(row[1 + index][:-2]) for row in shares) == pytest.approx(100, abs=0.6)

        queues, sent = slot_tables(page, index)
        hops = trace.query("slot == 40").groupby(["source", "target", "modality"], observed=True)
        assert sent == [[f"{a} → {b}", radio, str(n)] for (a, b, radio), n in hops.size().items()]
        moved = trace.query("slot <= 40").groupby("packet")["target"].last().astype(str)
        places = moved.reindex(trace.query("birth <= 40")["packet"].unique(), fill_value="4")
        assert {at: int(n) for at, n in queues} == places[places != "9"].value_counts().to_dict()


def test_the_keyboard_reaches_every_control(show):
    page, _ = show(["reference", "joint"], hb.random_scenario(10, slots=30))
    keys, slot = page.keyboard, page.locator("#slot")
    for key in ("Tab", "ArrowDown"):
        keys.press(key)
    assert "of the flow" in page.locator("#verdict").inner_text()
    for key in ("Tab", "ArrowDown"):
        keys.press(key)
    assert len(pictures(page)) == 2
    for key in ("Tab", "Tab", "End", "ArrowLeft"):
        keys.press(key)
    assert slot.input_value() == "28"
    for key in ("Shift+Tab", "Enter"):
        keys.press(key)
    page.locator("#play", has_text="Play").wait_for()  # it stops at the last slot
    assert slot.input_value() == "29"
    for typed, shown in (("-4", "0"), ("1000", "29"), ("", "29")):
        slot.fill(typed)
        slot.press("Enter")
        assert slot.input_value() == page.locator("#slider").input_value() == shown
    flow = page.locator("#flows button").last
    flow.press("Enter")
    assert page.locator("#flow option:checked").text_content() == flow.text_content()


def test_names_stay_text(show):
    links = [(MARKUP, "b", MARKUP, 2), ("b", "__proto__", "packed", 2)]
    devices = dict.fromkeys([MARKUP, "b", "__proto__", "alone"])  # without positions
    network = hb.Network.from_links([hb.Modality(MARKUP), hb.Modality("packed")], devices, links)
    flows = [hb.Flow(MARKUP, "__proto__", 3), hb.Flow(MARKUP, "alone", 1)]
    with pytest.warns(hb.NoRouteWarning):
        page, _ = show({MARKUP: "reference", "<b>": "joint"}, hb.Scenario(network, flows, slots=20))
    open_numbers(page)
    page.locator("#flow").select_option(index=1)
    for part in ("title", "warnings", "flow", "view", "verdict", "player", "slot-tables", "flows"):
        assert MARKUP in page.locator(f"#{part}").text_content()
    assert MARKUP in page.title() and MARKUP in by_heading(page, "#waiting")
    assert "not to scale" in page.locator("#legend").inner_text()

    canvas = page.locator("#player canvas").first
    x, y = canvas.evaluate(
        """canvas => {
            for (let x = 0; x < canvas.clientWidth; x += 8) {
                for (let y = 0; y < canvas.clientHeight; y += 8) {
                    canvas.onpointermove({ offsetX: x, offsetY: y, clientX: 0, clientY: 0 });
                    if (byId("tooltip").textContent.startsWith("Device <")) return [x, y];
                }
            }
        }"""
    )
    canvas.hover(position={"x": x + 4, "y": y + 4})
    assert f"Device {MARKUP}" in page.locator("#tooltip").text_content()
    assert page.locator("img").count() == 0 and page.locator("script").count() == 2


def test_a_scenario_without_flows(show):
    page, _ = show(["reference", "joint"], hb.random_scenario(2, slots=1).replace(flows=[]))
    assert by_heading(page, "#measures")["Mean hops"] == ["–"] * 3
    assert "NaN" not in page.locator("main").inner_text()


def test_a_narrow_window_cuts_off_no_measure(show):
    policies = {"mygnn:Net@runs/mygnn/best.safetensors": "reference", "joint": "joint"}
    page, _ = show(policies, hb.random_scenario(20, slots=100))
    page.set_viewport_size({"width": 400, "height": 800})
    for part in ("html", "#measures", "#hops", "#waiting"):
        assert page.locator(part).evaluate("box => box.scrollWidth <= box.clientWidth"), part
