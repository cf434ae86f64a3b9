"""Writing files so that a failure or Ctrl-C never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def naming_failures(path: PathLike, draft: PathLike | None = None) -> Iterator[None]:
    """Add `path` to an `OSError` from the block that names no file, such as that of a full disk.

    Args:
        path: The file that the block writes or appends to. Open and close it within the block.
        draft: A temporary file that is written in place of `path`. An error that names it is
            changed to name `path`.
    """
    try:
        yield
    except OSError as error:
        if error.errno is None or (error.filename and str(error.filename) != str(draft)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield the path of a temporary file, which replaces `path` if the block succeeds."""
    final = Path(path)
    if final.is_dir():
        raise ValueError(f"{final} is a folder; give the name of a file to write")
    final.parent.mkdir(parents=True, exist_ok=True)
    draft = final.with_name(f".draft-{uuid.uuid4().hex[:12]}{final.suffix}")
    with naming_failures(final, draft):
        try:
            yield draft
            draft.replace(final)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write `text` in UTF-8 with Unix line endings, replacing `path` only once it is complete."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
