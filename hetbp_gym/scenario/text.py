"""The one place where a user's file becomes text or JSON."""

import codecs
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hetbp_gym.scenario.limits import MAX_FILE_BYTES, MAX_NESTING
from hetbp_gym.storage import PathLike

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_BRACKETS = bytes(byte for byte in range(256) if byte not in b"[]{}")


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place`, such as a file or a row, before the message of any error within."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def read_bytes(path: PathLike) -> bytes:
    """Return a file's content, refusing a folder or a file above the limit on size."""
    if Path(path).is_dir():
        raise ValueError("this is a folder, not a file")
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
    return data


def decode(data: bytes) -> str:
    """Return a file's bytes as text, in the encoding that `decoded` detects."""
    return decoded(data)[0]


def decoded(data: bytes) -> tuple[str, str]:
    """Return the text and its encoding: that of the byte-order mark, or UTF-8, or Windows-1252."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:2].count(0) == 1:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not text.strip():
            raise ValueError("the file is empty")
        if "\0" not in text:
            return text.lstrip("\ufeff"), encoding
    raise ValueError("this is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def parse_json(text: str) -> Any:
    """Parse JSON, refusing deep nesting and any key that has two different values."""
    _check_nesting(text)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"{place}: not valid JSON ({error.msg})") from None


def _check_nesting(text: str) -> None:
    outside_strings = "".join(re.sub(r"\\.", "", text).split('"')[::2])
    kept = outside_strings.encode(errors="replace").translate(None, _NOT_BRACKETS)
    brackets = np.frombuffer(kept, np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ValueError(f"the JSON is nested deeper than the limit of {MAX_NESTING} levels")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        for key, value in pairs:
            if value is not entries[key] and value != entries[key]:
                raise ValueError(f"the key {key!r} has two values in one object; keep one")
    return entries
