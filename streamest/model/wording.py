"""Phrases that the messages about an experiment file share."""

import difflib
from collections.abc import Iterable


def quote(value: object) -> str:
    """A value from the user's file, short and free of control characters."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):
        return "a value too large to show"
    return text if len(text) <= 70 else text[:67] + "..."


def label(name: str) -> str:
    """A key or name as it stands in a message: bare if it is a plain word."""
    return name if name.replace("-", "_").isidentifier() and len(name) <= 70 else quote(name)


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in reversed(choices)}
    nearest = difflib.get_close_matches(name[:100].casefold(), folded, n=1)
    if nearest:
        return f"did you mean {quote(folded[nearest[0]])}?"
    listed = ", ".join(map(label, choices[:40])) + (", ..." if len(choices) > 40 else "")
    return f"the choices are {listed}" if choices else "there are none"
