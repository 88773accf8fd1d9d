"""Units of time as people write them in column names and in --unit."""

import re
from decimal import Decimal

from streamest.errors import InputError

_PREFIXES = {
    "femto": -15, "f": -15, "pico": -12, "p": -12, "nano": -9, "n": -9,
    "micro": -6, "u": -6, "µ": -6, "μ": -6, "âµ": -6, "mu": -6, "milli": -3, "m": -3, "": 0,
}  # fmt: skip
AMOUNT = r"\d{1,9}(?:\.\d{1,12})?(?:e[-+]?\d\d?)?"
UNIT = rf"(?:({AMOUNT})\s*)?({'|'.join(_PREFIXES)})(?:seconds?|secs?|s)"
"""Matches a unit, or a multiple of one, in lower case."""

_INSIDE_NAME = re.compile(rf"(?:^|[\s_(\[{{</:,.*-]){UNIT}(?=$|[\s_)\]}}>.,])")


def parse_unit(text: str) -> Decimal:
    """The seconds in "ns" or "81 ps"."""
    seconds = _seconds(re.fullmatch(UNIT, text.strip().lower()))
    if seconds is None:
        raise InputError(f"--unit takes fs, ps, ns, us, ms or s, or a multiple such as 81ps; got {text!r}")
    return seconds


def unit_in(name: str) -> Decimal | None:
    """The seconds in the unit that a name such as "Time (ns)", "t/µs" or "timePs" states."""
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", name).lower()
    spaced = re.sub(r"\b(t|times?|(?:time)?(?:tag|stamp)s?)(?=[fpnuµμm]s\b)", r"\1 ", spaced)
    return _seconds(_INSIDE_NAME.search(spaced))


def spelled(seconds: Decimal) -> str:
    """As --unit takes it, such as "4ps"."""
    exponent = min(max(seconds.adjusted() // 3 * 3, -15), 0)
    return f"{seconds.scaleb(-exponent).normalize():f}{'fpnum'[exponent // 3 + 5 :][:1]}s"


def agreed_unit(stated: Decimal | None, given: Decimal | None) -> Decimal | None:
    """The unit that the file states or the user gave; they must not differ."""
    if stated and given and stated != given:
        raise InputError(f"states its times in units of {stated:g} s, but --unit says {given:g} s")
    return stated or given


def _seconds(match: re.Match[str] | None) -> Decimal | None:
    if match is None:
        return None
    seconds = Decimal(match[1] or 1).scaleb(_PREFIXES[match[2]]).normalize()
    return seconds if Decimal("1e-18") <= seconds <= 1000 else None
