"""Units of time and of rate, as people type them."""

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal

from streamest.errors import InputError
from streamest.model.wording import quote

SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
_LONG = {"min": 60.0, "h": 3600.0}
_MULTIPLES = {"m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PER_SECOND = {prefix + base: size for base in ("Hz", "cps") for prefix, size in _MULTIPLES.items()}
del _PER_SECOND["mcps"]
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "μ": "u"}
_DURATION = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]{1,3})?)\s*([^\W\d]*)")


@dataclass(frozen=True)
class Unit:
    """A unit in which people see a number: it shows as `value / size`, followed by `name`."""

    name: str = ""
    size: float = 1.0

    def written(self, value: float, digits: int = 6) -> str:
        """As in "130.9 ps"."""
        return f"{value / self.size:.{digits}g} {self.name}".strip()


def fitting_unit(choices: tuple[Unit, ...], value: float) -> Unit:
    """The largest of the choices in which the value is at least 1, or else the smallest."""
    ordered = sorted(choices, key=lambda unit: unit.size) or [Unit()]
    return next((unit for unit in reversed(ordered) if abs(value) >= unit.size * (1 - 1e-12)), ordered[0])


def known_unit(word: str) -> str | None:
    """The short name of a unit of time or of rate. Case is free, but for the m of mHz and the M of MHz."""
    if word in _PER_SECOND:
        return word
    for name in _PER_SECOND:
        if name.casefold() == word.casefold() and "m" not in (name[0], word[0]):
            return name
    name = _short_name(_fold(word))
    return name if name in SECONDS or name in _LONG else None


def power(unit: str) -> int:
    """1 for a unit of time, and −1 for a unit of rate."""
    return -1 if unit in _PER_SECOND else 1


def in_time_unit(number: float, unit: str, seconds_per_unit: float) -> float:
    """A duration in `time_unit`, or a rate per `time_unit`, rounded once. Hz is 1/s, with no 2π."""
    size = (SECONDS | _LONG | _PER_SECOND)[unit]
    exact = (
        Decimal(repr(float(number))) * Decimal(repr(size)) / Decimal(repr(seconds_per_unit)) ** power(unit)
    )
    return float(exact)


def time_unit(text: object) -> str:
    """The short name of a unit of time: "µs", "US" and "microseconds" all give "us"."""
    unit = _short_name(_fold(text)) if isinstance(text, str) else None
    if unit is None or unit not in SECONDS:
        raise InputError(f"must be one of {', '.join(SECONDS)}; got {quote(text)}")
    return unit


def seconds(text: object) -> float:
    """A duration such as "22 ns" in seconds, rounded once, so that "0.022 us" gives the same number."""
    found = _DURATION.fullmatch(_fold(str(text))[:200]) if isinstance(text, str | int | float) else None
    if found is None:
        hint = " with a decimal point, not a comma," if isinstance(text, str) and "," in text else ""
        raise InputError(f'must be a number{hint} and a unit, as in "2.5 ns"; got {quote(text)}')
    number, unit = Decimal(found[1]), _short_name(found[2])
    if not unit:
        if number == 0:
            return 0.0
        raise InputError(f'needs its unit, in quotes, as in "{found[1]} ns"; got {quote(text)}')
    units = SECONDS | _LONG
    if unit not in units:
        raise InputError(f"the unit must be one of {', '.join(units)}; got {quote(text)}")
    result = float(number * Decimal(repr(units[unit])))
    if number and not 1e-21 <= abs(result) <= 1e9:
        raise InputError(f"must lie between 1e-21 s and 1e9 s; got {quote(text)}")
    return result + 0.0


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-").strip().casefold()


def _short_name(unit: str) -> str:
    for prefix, letter in _PREFIXES.items():
        unit = unit.replace(prefix, letter)
    unit = re.sub(r"sec(ond)?s?$", "s", unit)
    return re.sub(r"^(min)ute?s?$|^(h)ours?$", r"\1\2", unit)


def usual_units(power: float | None, seconds_per_unit: float) -> tuple[Unit, ...]:
    """The units in which a duration or a rate may be shown; none for anything else."""
    names = SECONDS if power == 1 else ("Hz", "kHz", "MHz", "GHz", "THz") if power == -1 else ()
    return tuple(Unit(name, in_time_unit(1.0, name, seconds_per_unit)) for name in names)
