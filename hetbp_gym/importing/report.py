"""The report of an import, and helpers that format its lines."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, SupportsInt

# Wraps a long loop, as `tqdm(items, description)` does.
Progress = Callable[[Any, str], Iterable[Any]]

# Advice that ends the refusal of any unsupported file.
CONVERT = (
    "Any network can be imported once it is converted to a CSV of links, in which the rate is "
    "optional:\n  source,target,rate\n  a,b,8\n  b,c,5"
)


class UnknownFormatError(ValueError):
    """A file, or a table in it, has no supported format."""


@dataclass
class ImportReport:
    """An account of how files became a scenario. `print(report)` shows it in sections.

    Each attribute is a list of lines of text. A flag in brackets at the end of a line, such as
    `(--hops)`, names the option that changes what the line describes.

    Attributes:
        kept: What the scenario contains: its devices, links, flows, recordings and load.
        assumed: The defaults that were used for whatever the files do not state.
        left_out: The rows, columns, keys, devices and links that were not used.
        read: The format in which each file was read, and the tables found in it.
        warnings: Signs that a file is wrong or was misread, and a load that is too high.
    """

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
    """The first `most` names, joined by commas, followed by the number of the others."""
    listed = [f"{name!s:.80}" for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most:,} more" if listed[most:] else "")


def every(names: Iterable[object]) -> str:
    """Up to 200 names. Columns and keys are listed in full, since any one may matter."""
    return some(names, 200)


def count(number: SupportsInt, noun: str) -> str:
    """The number with its noun in the singular or plural, such as "1,200 links"."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def no_progress(items: Any, description: str) -> Iterable[Any]:
    """A `Progress` function that shows nothing."""
    return items
