"""The `hetbp` command. Each subcommand imports its heavy libraries only when it runs."""

import io
import os
import sys
import warnings
from importlib.metadata import version
from typing import Annotated, Any

import typer

from hetbp_gym.toolkit import IS_PLAIN
from hetbp_train import user_code
from hetbp_train.cli.compile import compile_
from hetbp_train.cli.evaluate import benchmark, evaluate, reproduce
from hetbp_train.cli.export import export
from hetbp_train.cli.importing import import_
from hetbp_train.cli.plot import plot
from hetbp_train.cli.render import render
from hetbp_train.cli.replay import replay
from hetbp_train.cli.run import run
from hetbp_train.cli.train import train

app = typer.Typer(
    help="Simulate, compare and train routing policies for networks of multi-radio devices.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMPARING = run, evaluate, benchmark, plot, replay, reproduce
for command in (*_COMPARING, train, export, import_, render, compile_):
    app.command(command.__name__.rstrip("_"))(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        mode = "plain" if IS_PLAIN else "tuned"
        print(f"hetbp-gym {version('hetbp-gym')} (Numba {version('numba')}, {mode})")
        raise typer.Exit


@app.callback()
def _options(
    show: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Print the version and exit."
        ),
    ] = False,
) -> None:
    pass


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return (
            "this needs more memory than there is; use fewer slots, flows or devices, or a buffer"
        )
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | ImportError | OSError):
        return f"{error}{user_code.place_of(error)}"
    return f"{user_code.describe(error)}; set HETBP_DEBUG=1 for the traceback"


def main() -> None:
    """Run the command line, and report an error in one line unless HETBP_DEBUG is set."""
    warnings.showwarning = _show_warning
    # A name or a λ must not fail on a legacy code page.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hetbp")
    except Exception as error:
        if os.environ.get("HETBP_DEBUG"):
            raise
        sys.exit(f"error: {_describe(error)}")
