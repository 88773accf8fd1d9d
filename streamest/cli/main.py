"""The `streamest` command."""

import atexit
import gc
import logging
import sys
from typing import Annotated

import typer

from streamest.cli import describe, estimation, inspection, live, planning, questions
from streamest.console import print_as_utf8, repeat_lost_interrupts, spell_out_missing_characters
from streamest.errors import InputError, RunFailed

app = typer.Typer(
    help="Estimate an emitter's parameters from photon clicks, live or from a recording.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (describe, inspection, estimation, questions, live, planning):
    app.add_typer(module.app)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        print(f"streamest {metadata.version('streamest')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    if context.invoked_subcommand == "init":  # TOML is UTF-8 everywhere.
        print_as_utf8()


def _spare_imports_from_collection() -> None:
    """Searching the libraries' own objects for garbage would take a sixth of a short command."""
    modules = 0

    def freeze(phase: str, info: dict[str, int]) -> None:
        nonlocal modules
        if phase == "stop" and len(sys.modules) > modules:
            modules = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze)
    atexit.register(gc.freeze)


def main() -> None:
    """Run a command; bad input ends it with status 2 and one message."""
    _spare_imports_from_collection()
    spell_out_missing_characters()
    repeat_lost_interrupts()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("streamest: %(message)s"))
    logger = logging.getLogger("streamest")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        app(prog_name="streamest")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except RunFailed as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except OSError as error:
        print(f"error: {error.filename or 'input or output'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2)
