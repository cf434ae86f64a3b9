"""An output folder that belongs to one set of settings, and to one process at a time."""

import json
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hetbp_gym.storage import write_text
from hetbp_gym.toolkit import text

MANIFEST = "manifest.json"
# The stored settings have this in place of a user's function, whose results are checked instead.
# Folders of earlier releases have a digest there.
FUNCTION = "(function)"
_RELEASED_DIGEST = re.compile(r"\(?\b[0-9a-f]{16}\)?$")
_LOCK = ".lock"
_LIBRARIES = ("hetbp-gym", "numpy", "scipy", "numba", "highspy", "gymnasium", "torch")


class FolderTakenError(ValueError):
    """The output folder holds other files, or work with other settings."""


def versions() -> dict[str, str]:
    """Return the versions of Python and of the installed libraries that affect results."""
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def read_manifest(folder: Path, form: str) -> dict[str, Any]:
    """Read the folder's manifest, and refuse it unless it has the format `form`."""
    with text.naming(folder / MANIFEST):
        manifest = text.parse_json(text.decode(text.read_bytes(folder / MANIFEST)))
        found = manifest.get("format") if isinstance(manifest, dict) else None
        if found != form or not isinstance(manifest.get("settings"), dict):
            raise ValueError(f"expected settings in the format {form!r}, and found {found!r}")
    return manifest


def format_of(folder: Path) -> str | None:
    """Return the format that the folder's manifest names, or None if it has no readable one."""
    with suppress(ValueError, OSError, AttributeError):
        return text.parse_json(text.decode(text.read_bytes(folder / MANIFEST))).get("format")
    return None


def update_manifest(folder: Path, form: str, **entries: Any) -> None:
    """Add or replace top-level entries of the folder's manifest."""
    _write_manifest(folder, read_manifest(folder, form) | entries)


def _write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def check_free(folder: Path, form: str, settings: dict[str, Any]) -> None:
    """Refuse a folder unless it is new, empty, or was made with the same settings."""
    if (folder / MANIFEST).exists():
        if {form, found := format_of(folder)} == {"hetbp-training/1", "hetbp-training-seeds/1"}:
            began = "with" if "seeds" in str(found) else "without"
            raise taken(folder, f"it was trained {began} --seeds")
        if changes := changed_settings(read_manifest(folder, form)["settings"], settings):
            raise taken(folder, "; ".join(changes))
    elif folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise FolderTakenError(f"{folder} already holds other files; choose a new or empty folder")


def taken(folder: Path, change: str) -> FolderTakenError:
    """Return the error for a folder whose work differs in the way that `change` describes."""
    return FolderTakenError(
        f"{folder} holds work with other settings ({change}). "
        "Choose another with --out, or delete this one"
    )


def changed_settings(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """Describe each setting that differs. Policies and metrics are compared by label only."""
    changes, current = [], json.loads(json.dumps(settings))
    for name in {**stored, **current}:
        before, now = stored.get(name), current.get(name)
        if name == "policies":
            before, now = (list(dict(pairs or ())) for pairs in (before, now))
        elif name == "metrics":
            before, now = (sorted(labels or ()) for labels in (before, now))
        elif isinstance(before, str) and str(now).endswith(FUNCTION):
            before = _RELEASED_DIGEST.sub(FUNCTION, before)
        if before != now:
            changes.append(f"{name} was {before} and is now {now}")
    return changes


@contextmanager
def claimed(folder: Path, form: str, settings: dict[str, Any], **notes: Any) -> Iterator[None]:
    """Lock `folder` for this process, and write its manifest, with `notes`, if it has none."""
    check_free(folder, form, settings)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise ValueError(f"another process is writing to {folder}") from None
    with held:
        if not (folder / MANIFEST).exists():
            manifest = {"format": form, "versions": versions(), "settings": settings, **notes}
            _write_manifest(folder, manifest)
        yield
