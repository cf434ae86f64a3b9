"""The folder of `hetbp train --seeds`, which holds an ordinary run for each seed."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hetbp_gym import checks
from hetbp_gym.storage import PathLike
from hetbp_train import folders

FORMAT = "hetbp-training-seeds/1"
_MOST_SEEDS = 1000


def checked(seeds: Any) -> list[int]:
    """Validate the argument `seeds`, and return it as a list."""
    checks.of_type("seeds", seeds, list, tuple, range)
    checks.whole("the number of seeds", len(seeds), 1, _MOST_SEEDS)
    listed = [checks.whole("a seed", seed) for seed in seeds]
    if len({*listed}) < len(listed):
        raise ValueError(f"a seed appears twice in {listed}")
    return listed


def run_of(folder: PathLike, seed: int) -> Path:
    """Return the folder of one seed's run."""
    return Path(folder, f"seed-{seed}")


def train_each(
    folder: Path, seeds: Sequence[int], settings: dict[str, Any], train: Callable[..., object]
) -> None:
    """Call `train(out, seed=...)` for each seed. `settings` are those that the seeds share.

    After an interruption, only the seeds that were left are trained. So under a time limit, a
    finished seed does not get a second share before the others have had their first.
    """
    with folders.claimed(folder, FORMAT, settings, seeds=[], left=[]):
        known, left = _seeds_and_left(folder)
        left = [*left, *(seed for seed in seeds if seed not in known)]
        due = [seed for seed in seeds if seed in left] or list(seeds)
        left = sorted({*left, *due})
        folders.update_manifest(folder, FORMAT, seeds=sorted({*known, *seeds}), left=left)
        for seed in due:
            print(f"Seed {seed}, in {run_of(folder, seed)}", flush=True)
            train(run_of(folder, seed), seed=seed)
            left.remove(seed)
            folders.update_manifest(folder, FORMAT, left=left)


def _seeds_and_left(folder: Path) -> tuple[list[int], list[int]]:
    manifest = folders.read_manifest(folder, FORMAT)
    seeds, left = manifest.get("seeds"), manifest.get("left")
    if not (isinstance(seeds, list) and isinstance(left, list)):
        raise ValueError(f"{folder / folders.MANIFEST} is damaged: it lacks the list of seeds")
    return [checks.whole("a seed", seed) for seed in seeds], left


def in_each_seed(path: PathLike) -> list[Path] | None:
    """Return what `path` stands for in each seed's run, or None if it is not in a folder of seeds.

    The folder itself stands for the runs, and FOLDER/linear.safetensors for that file of each.
    """
    path = Path(path)
    folder = path if path.exists() else path.parent
    if folders.format_of(folder) != FORMAT or (folder != path and not path.suffix):
        return None
    seeds, left = _seeds_and_left(folder)
    if left:
        raise ValueError(
            f"the training in {folder} stopped before the end of seed {left[0]}. Repeat its "
            f"command, or name the runs that you want, such as {run_of(folder, seeds[0])}"
        )
    return [run_of(folder, seed) / path.relative_to(folder) for seed in seeds]
