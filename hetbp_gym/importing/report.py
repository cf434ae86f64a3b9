"""What an import tells its user."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, SupportsInt

# Wraps a long loop, as `tqdm(items, description)` does.
Progress = Callable[[Any, str], Iterable[Any]]

# The way forward from any file that cannot be read.
CONVERT = (
    "Any network can be imported once it is converted to a CSV of links, in which the rate is "
    "optional:\n  source,target,rate\n  a,b,8\n  b,c,5"
)


class UnknownFormatError(ValueError):
    """A file, or a table in it, is of none of the kinds that are read."""


@dataclass
class ImportReport:
    """How each file was read, what was kept, assumed and left out, and what looks wrong."""

    kept: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    read: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        sections = {
            "Read": self.read,
            "Kept": self.kept,
            "Assumed": self.assumed,
            "Left out": self.left_out,
            **({"Warnings": self.warnings} if self.warnings else {}),
        }
        return "\n".join(
            f"{title}:\n" + "\n".join(f"  {_printable(line)}" for line in lines or ["nothing"])
            for title, lines in sections.items()
        )


def _printable(line: str) -> str:
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in line)


def some(names: Iterable[object], most: int = 6) -> str:
    listed = [f"{name!s:.80}" for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most:,} more" if listed[most:] else "")


def every(names: Iterable[object]) -> str:
    """For columns and keys, where the one that matters may be any."""
    return some(names, 200)


def count(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def no_progress(items: Any, description: str) -> Iterable[Any]:
    return items
