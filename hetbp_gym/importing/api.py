"""Importing files, and exchanging networks with NetworkX."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from hetbp_gym import checks
from hetbp_gym.importing import graphs, table_kinds
from hetbp_gym.importing.assemble import assemble
from hetbp_gym.importing.draft import Draft, ImportReport, some
from hetbp_gym.importing.options import NetworkOptions
from hetbp_gym.importing.sheet import Table
from hetbp_gym.scenario import parts, saving, schema, text
from hetbp_gym.scenario.generator import random_flows
from hetbp_gym.scenario.network import Link, Network
from hetbp_gym.scenario.scenario import Scenario
from hetbp_gym.storage import PathLike

_SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NETWORK_KEY = "hetbp"


class Imported(NamedTuple):
    scenario: Scenario
    report: ImportReport


def import_scenario(
    *paths: PathLike,
    flows: PathLike | None = None,
    conflicts: PathLike | None = None,
    num_flows: int | None = None,
    traffic: str = "mixed",
    flow_rate: float | None = None,
    **settings: Any,
) -> Imported:
    """Build a scenario from CSV tables, GraphML, node-link JSON, NetJSON or a meshviewer map.

    `flows` and `conflicts` are tables too. Without flows or recorded arrivals, `num_flows` flows of
    the given `traffic` are drawn. Further keywords are fields of `Scenario`, such as `slots`, or
    the options of `hetbp import`, such as `rate`, `radius`, `hops` and `range`.
    """
    own = {field.name for field in fields(Scenario)} - {"network", "flows", "recorded_rates"}
    options = NetworkOptions.from_keywords({k: v for k, v in settings.items() if k not in own})
    settings = {name: value for name, value in settings.items() if name in own}
    if not paths:
        raise ValueError("give at least one file")
    sources = _Sources(options)
    for path, kind in (
        *((path, None) for path in paths),
        (flows, "flows"),
        (conflicts, "conflicts"),
    ):
        if path is not None:
            with text.naming(path):
                sources.open(path, kind)
    draft = sources.draft
    sources.read_network()
    if twins := draft.names_differing_in_case():
        draft.report.assumed.append(
            f"{some(twins)} are separate devices, told apart by letter case"
        )
    with text.naming(", ".join(map(str, paths))):
        network = assemble(draft, options, "conflicts" in sources.tables)
    network = replace(
        network, conflicts=tuple(sources.read("conflicts", table_kinds.read_conflicts, network))
    )
    listed = [
        *sources.read("flows", table_kinds.read_flows, network),
        *sources.read("arrivals", table_kinds.read_arrivals, network),
    ]
    recordings = tuple(sources.read("link rates", table_kinds.read_link_rates, network))

    if {"flows", "arrivals"}.isdisjoint(sources.tables):
        listed = list(
            random_flows(
                network, traffic, settings.get("seed", 0), num_flows=num_flows, rate=flow_rate
            )
        )
        draft.report.assumed.append(
            f"{len(listed)} random flows of {traffic} traffic between devices that can reach each "
            "other (--flows, --num-flows, --traffic, --flow-rate, --seed)"
        )
    recorded = [len(flow.arrivals) for flow in listed if flow.arrivals is not None]
    scenario = Scenario(
        network,
        tuple(listed),
        recorded_rates=recordings,
        **{"slots": max([1000, *recorded]), **settings},
    )
    for name in ("slots", "fading_std"):
        if name not in settings:
            draft.report.assumed.append(
                f"{name} = {getattr(scenario, name):g} (--{name.replace('_', '-')})"
            )
    _note_slow_links(scenario, draft.report)
    return Imported(scenario, draft.report)


def _note_slow_links(scenario: Scenario, report: ImportReport) -> None:
    rates, least = scenario.network.link_rate, max(1.0, scenario.fading_std)
    slow = ((rates > 0) & (rates < least)).sum()
    if slow:
        report.assumed.append(
            f"a slot carries a whole number of packets, and fading stops at 0. That distorts the "
            f"{slow} directed links slower than {least:g}; --rate-scale stands for longer slots"
        )


class _Sources:
    """The files of one import. Graph files go to the draft at once, and tables wait their turn."""

    def __init__(self, options: NetworkOptions) -> None:
        self.options, self.draft = options, Draft()
        self.tables: dict[str, list[tuple[PathLike, Table]]] = defaultdict(list)

    def open(self, path: PathLike, kind: str | None) -> None:
        data = text.read_bytes(path)
        if data.startswith(_SPREADSHEET_MARKS):
            raise ValueError("this is a workbook or an archive; save each sheet as CSV")
        content, encoding = text.decoded(data)
        if encoding == "cp1252":
            self.draft.report.assumed.append(
                f"{Path(path).name} is in Windows-1252; if names come out garbled, save it as UTF-8"
            )
        # macOS may spell an accented letter as two characters, and other systems as one.
        content, options = unicodedata.normalize("NFC", content), self.options
        suffix, opening = Path(path).suffix.casefold(), content.lstrip()[:1]
        if kind is None and suffix not in (".csv", ".tsv"):
            if opening == "<":
                return graphs.read_graphml(content, self.draft, options)
            if opening in "{[" or suffix == ".json":
                return graphs.read_json_graph(text.parse_json(content), self.draft, options)
        table = Table(content, None, options.decimal)
        kind = kind or _kind_of(path, table)
        if kind == "links" and options.rate_column is not None:
            table = Table(content, options.rate_column, options.decimal)
        if kind != "devices" and not table.has("source", "target"):
            raise ValueError(f"a table of {kind} needs the columns source and target")
        if not table.body:
            raise ValueError(f"the table of {kind} has a header and no rows")
        if table.ignored:
            mends = {
                "rate": "--rate-column reads rates from one",
                "modality": "radios go in one named modality",
            }
            hint = "".join(
                f"; {mend}" for key, mend in mends.items() if kind == "links" and not table.has(key)
            )
            self.draft.report.left_out.append(
                f"the columns {some(table.ignored)} of the {kind}: not known{hint}"
            )
        self.tables[kind].append((path, table))

    def read_network(self) -> None:
        draft, options = self.draft, self.options
        for path, table in self.tables.get("devices", []):
            with text.naming(path):
                table_kinds.read_devices(table, draft)
        devices_are_listed = bool(draft.devices)
        for path, table in self.tables.get("links", []):
            with text.naming(path):
                table_kinds.read_links(table, draft, options.rate_scale, devices_are_listed)
        if options.rate_column is not None and all(link.rate is None for link in draft.links):
            raise ValueError(
                f"no link has a value named {options.rate_column!r} to take its rate from"
            )

    def read(
        self, kind: str, reader: Callable[..., Sequence[Any]], network: Network
    ) -> Iterator[Any]:
        for path, table in self.tables.get(kind, []):
            with text.naming(path):
                found = reader(table, self.draft, network)
            self.draft.report.kept.append(f"{len(table.body)} rows of {kind}")
            yield from found


def _kind_of(path: PathLike, table: Table) -> str:
    if not table.has("source", "target"):
        return "devices"
    if table.has("slot"):
        return "arrivals" if table.has("packets") else "link rates"
    words = set(re.findall("[a-z]+", Path(path).stem.casefold()))
    if (table.has("modality") and not words & {"conflicts", "interference"}) or words & {
        "links",
        "edges",
    }:
        return "links"
    if words & {"conflicts", "interference"}:
        return "conflicts"
    timed = any(map(table.has, ("start", "stop", "on_slots")))
    return "flows" if timed or words & {"flow", "flows", "traffic", "demands"} else "links"


def to_networkx(network: Network | Scenario) -> Any:
    """A `MultiDiGraph` with `pos` on nodes and `modality` and `rate` on edges.

    Its modalities and conflicts are in `graph.graph`, so `from_networkx` gives the network back.
    """
    import networkx as nx

    network = network.network if isinstance(network, Scenario) else network
    described = saving.network_to_dict(network)
    graph = nx.MultiDiGraph(
        **{_NETWORK_KEY: {key: described.get(key, []) for key in ("modalities", "conflicts")}}
    )
    for device in described["devices"]:
        graph.add_node(
            device["id"], **({"pos": (device["x"], device["y"])} if "x" in device else {})
        )
    for link in network.links():
        ends = [(link.source, link.target), (link.target, link.source)][: 1 if link.directed else 2]
        for source, target in ends:
            graph.add_edge(source, target, link.modality, modality=link.modality, rate=link.rate)
    return graph


def from_networkx(graph: Any, **options: Any) -> Network:
    """A network from any NetworkX graph, with the attributes and options of `hetbp import`.

    Its defaults fill what the graph lacks, and a warning tells of anything left out.
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise ValueError(f"expected a NetworkX graph, not {graph!r:.60}")
    chosen, draft = NetworkOptions.from_keywords(options), Draft()
    graphs.read_networkx(graph, draft, chosen)
    if _NETWORK_KEY not in graph.graph or options:
        network = assemble(draft, chosen)
        if draft.report.left_out:
            warnings.warn(f"left out: {'; '.join(draft.report.left_out)}", stacklevel=2)
        return network
    stated = schema.validated(schema.NetworkParts, graph.graph[_NETWORK_KEY])
    links = [
        Link(
            link.source,
            link.target,
            link.modality or "",
            checks.number("a link's rate", link.rate),
            link.directed,
        )
        for link in draft.links
    ]
    return parts.network_from(stated, draft.devices, links)
