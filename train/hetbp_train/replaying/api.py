"""`replay`, which writes a page that shows two policies on one scenario."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import hetbp_gym as hb
from hetbp_gym import checks
from hetbp_gym.storage import PathLike, replacing
from hetbp_gym.toolkit import as_scenario, start
from hetbp_gym.viewer.history import record_history
from hetbp_gym.viewer.layout import LAYOUTS
from hetbp_train import user_files
from hetbp_train.evaluation.groups import lineup_of
from hetbp_train.replaying import limits
from hetbp_train.replaying.contents import contents
from hetbp_train.replaying.page import page_of
from hetbp_train.replaying.scenery import scenery
from hetbp_train.specs import loaded_policy
from hetbp_train.workers import one_torch_thread


@user_files.command()
def replay(
    policies: Sequence[str] | Mapping[str, str | hb.Policy],
    scenario: hb.Scenario | PathLike,
    out: PathLike = "replay.html",
    *,
    layout: str = "auto",
    progress: Callable[[range], Iterable[int]] = iter,
) -> dict[str, hb.Result]:
    """Run two policies on one scenario, and write a web page that replays both side by side.

    The page shows the queues and transmissions of every slot on each layer, and can follow one
    flow. It compares hops, packets that revisit a device, and where packets waited. It is a single
    file that needs no network.

    Args:
        policies: Two policies, named as for `evaluate`, or a dictionary from two labels to such
            names or to `Policy` objects. The page's differences are the second's value less the
            first's.
        scenario: A `Scenario`, or the path of a scenario file.
        out: The file to write, whose name ends in `.html`.
        layout: Where devices are drawn: "positions" (true to scale), "graph" (arranged by their
            links) or "auto" (positions, unless they are missing or overlap).
        progress: A function, such as `tqdm`, that wraps each episode's range of slots.

    Returns:
        The `Result` of each policy, with its trace, by label.

    Raises:
        ValueError: If there are not two policies, or the scenario is too large for a page.

    Example:
        >>> from hetbp_train import replay
        >>> scenario = hb.random_scenario(20, slots=200)
        >>> results = replay(["reference", "joint"], scenario, "replay.html")
        >>> print(f"{results['joint'].delay:.1f}")
        4.1
    """
    specs, groups = lineup_of(policies)
    if groups:
        raise ValueError(
            f"{next(iter(groups))} is a group of checkpoints, and a replay shows one episode of "
            "each policy; name one checkpoint"
        )
    if len(specs) != 2:
        raise ValueError(f"a replay compares two different policies, not {list(specs)!r:.100}")
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a replay is a web page, so give a name that ends in .html, not {out}")
    checks.one_of("layout", layout, LAYOUTS)
    scenario = as_scenario(scenario)
    limits.check_size(scenario)
    for spec in specs.values():  # so that a fault of the second shows before the first has run
        with loaded_policy(spec) as policy:
            start(scenario, policy, quiet=True)

    with replacing(out) as draft:
        networks = scenery(scenario, layout)
        histories = {}
        for label, spec in specs.items():
            with loaded_policy(spec) as policy, one_torch_thread():
                histories[label] = record_history(scenario, policy, limits.MAX_HOPS, progress)
        page = page_of(contents(scenario, networks, histories))
        draft.write_text(page, encoding="utf-8", newline="\n")
    return {label: history.result for label, history in histories.items()}
