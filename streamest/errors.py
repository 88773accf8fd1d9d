"""The exceptions that end a command with a message: input that the user can mend, and a run that failed."""

import importlib
import unicodedata
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause; commands exit with 2 on it."""

    def __str__(self) -> str:
        return "\n".join(map(printable, super().__str__().split("\n")))


def printable(name: object, keep_spaces: bool = False) -> str:
    """Text from a file or its name, with the characters escaped that could drive a terminal or hide text."""
    text = str(name)
    if text.isprintable():
        return text
    kept = "Zs" if keep_spaces else None
    return "".join(c if c.isprintable() or unicodedata.category(c) == kept else ascii(c)[1:-1] for c in text)


class RunFailed(RuntimeError):
    """A program could not go on, or not keep its work, through no fault of its input. It exits with 1."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. "
            f'In a clone of streamest, run: pip install ".[{extra}]"'
        ) from error
