"""The tables and keys of an experiment file, and what each may hold."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from streamest.errors import InputError
from streamest.model import units
from streamest.model.file.expressions import MAX_STEPS
from streamest.model.file.syntax import FUNCTIONS, NAME, OPERATORS, Program
from streamest.model.file.values import (
    ONE,
    ZERO,
    Dims,
    Duration,
    Formula,
    Number,
    Quantity,
    Tag,
    Whole,
    as_delay,
    as_initial_state,
    as_per,
    as_preset,
    as_program,
    as_quantity,
    as_range,
    as_sync,
    check_size,
    folded,
)
from streamest.model.units import Unit
from streamest.model.wording import label, quote, suggest
from streamest.propagation.timing import Shape

MAX_FREE = 32
MAX_ENVELOPES = 16
MAX_DERIVED = 64
MAX_JUMPS = 256
MAX_DETECTORS = 64


class Table(BaseModel):
    """A TOML table that refuses keys it does not know."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key in cls.model_fields:
                continue
            home = next((place for place, other in _HOMES.items() if key in other.model_fields), None)
            hint = f"it belongs {home}" if home else suggest(key, cls.model_fields)
            raise InputError(f"unknown key {quote(key)}; {hint}")
        return table


class JumpTable(Table):
    operator: Formula
    rate: Formula = ONE


class ModelTable(Table):
    dims: Dims | None = None
    hamiltonian: Formula = ZERO
    jumps: dict[str, JumpTable] = {}
    python: str | None = None
    preset: Annotated[str, PlainValidator(as_preset)] | None = None
    levels: Annotated[Whole, Field(ge=2), AfterValidator(lambda size: check_size((size,))[0])] | None = None
    initial_state: Annotated[Literal["steady"] | tuple[int, ...], PlainValidator(as_initial_state)] = "steady"

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        kind = "python" if self.python is not None else "preset" if self.preset else "dims"
        allowed = {"python": {"dims"}, "preset": {"levels"}, "dims": {"hamiltonian", "jumps"}}[kind]
        if kind == "dims" and self.dims is None:
            raise InputError('needs dims, such as dims = [2]; or python = "file.py:function"; or a preset')
        if extra := sorted(self.model_fields_set - allowed - {kind, "initial_state"}):
            raise InputError(f"{extra[0]} cannot be used together with {kind}")
        if kind == "preset" and self.levels is None:
            raise InputError("the preset needs levels, the number of cavity levels to keep")
        return self


class PriorTable(Table):
    mean: Number
    error: Number


class ParameterTable(Table):
    range: Annotated[tuple[Quantity, Quantity], PlainValidator(as_range)] | None = None
    value: Number | None = None
    values: Annotated[tuple[Number, ...], Field(min_length=1)] | None = None
    per: Annotated[Literal["file"] | float, PlainValidator(as_per)] | None = None
    prior: PriorTable | None = None

    @property
    def quantities(self) -> list[Quantity]:
        """Every number that the table holds."""
        prior = (self.prior.mean, self.prior.error) if self.prior else ()
        return [item for item in (self.value, *(self.range or ()), *(self.values or ()), *prior) if item]

    @property
    def units(self) -> tuple[Unit, ...]:
        """The unit of the value, or else those of the other numbers."""
        written = [self.value] if self.value and self.value.unit else self.quantities
        return tuple(dict.fromkeys(item.unit for item in written if item.unit))

    @property
    def power(self) -> float | None:
        return next((item.power for item in self.quantities if item.power is not None), None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({item.power for item in self.quantities} - {None}) > 1:
            raise InputError("its numbers have units of different kinds, such as a time and a rate")
        if self.values and (other := sorted(self.model_fields_set - {"values"})):
            raise InputError(f"values fixes one number for each file, so {other[0]} cannot stand beside it")
        if self.range is None:
            if self.value is None and self.values is None:
                raise InputError("must be a number, or { range = [low, high] } to be estimated")
            if self.per or self.prior:
                raise InputError(f"{'per' if self.per else 'prior'} is for a free parameter: give it a range")
            return self
        low, high = (end.number for end in self.range)
        for what, item in ("value", self.value), ("prior's mean", self.prior and self.prior.mean):
            if item and not low <= item.number <= high:
                unit = item.unit or Unit()
                shown = [float(f"{number / unit.size:.15g}") for number in (item.number, low, high)]
                raise InputError(
                    f"the {what} {shown[0]!r} is outside the range {shown[1:]} {unit.name}".strip()
                )
        if self.prior and not self.prior.error.number > 1e-150:
            raise InputError("the prior's error must be above 0; to fix the parameter, write a plain number")
        return self


def _parameter(value: object, info: ValidationInfo) -> object:
    if isinstance(value, list):
        raise InputError(f"to estimate it, write {{ range = {quote(value)} }}")
    if isinstance(value, dict):
        return value
    as_quantity(value, info)  # A fault belongs to the parameter itself, not to a key that the file lacks.
    return {"value": value}


class EnvelopeTable(Table):
    shape: Annotated[Shape, BeforeValidator(folded)]
    at: Formula = ZERO
    width: Formula | None = None

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.shape == "instant" and self.width is not None:
            raise InputError('an instant has no width; remove it, or take the shape "square" or "gaussian"')
        if self.shape != "instant" and self.width is None:
            raise InputError(f'a {self.shape} envelope needs a width, as in width = "3 ns"')
        return self


class PulsesTable(Table):
    period: Annotated[Duration, Field(gt=0)] | None = None
    sync: Annotated[Literal["clicks"] | int, PlainValidator(as_sync)] | None = None
    envelopes: dict[str, EnvelopeTable] = {}


class JitterTable(Table):
    fwhm: Formula = ZERO
    tail: Formula = ZERO
    tail_fraction: Formula = ZERO
    measured: str | None = None

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        given = self.model_fields_set
        if "measured" in given and len(given) > 1:
            raise InputError(
                f"measured is the whole jitter, so {min(given - {'measured'})} cannot stand beside it"
            )
        if ("tail" in given) != ("tail_fraction" in given):
            raise InputError('a tail needs both numbers, as in tail = "200 ps", tail_fraction = 0.25')
        return self


def _jitter(value: object) -> object:
    if isinstance(value, dict):
        return value
    if isinstance(value, str) and value.strip().casefold().endswith((".csv", ".txt", ".dat")):
        raise InputError(f"a histogram is named as in {{ measured = {quote(value)} }}")
    as_program(value)
    return {"fwhm": value}


class AfterpulsingTable(Table):
    chance: Formula
    time: Formula


class DetectorTable(Table):
    channel: Annotated[Whole, Field(ge=-(2**31), lt=2**31)]
    sees: dict[str, Formula] = {}
    dark_rate: Formula = ZERO
    dead_time: Annotated[Duration, Field(ge=0)] = 0.0
    delay: Annotated[float | Program, PlainValidator(as_delay)] = 0.0
    jitter: Annotated[JitterTable, BeforeValidator(_jitter)] = Field(default_factory=JitterTable)
    afterpulsing: AfterpulsingTable | None = None

    @model_validator(mode="after")
    def _can_click(self) -> Self:
        if not self.sees and "dark_rate" not in self.model_fields_set:
            raise InputError("needs sees, the efficiency for each jump, as in sees = { emission = 0.3 }")
        return self


class RecordTable(Table):
    tick: Annotated[Duration, Field(gt=0)] = 1e-12
    start: Tag | None = None
    end: Tag | None = None
    reorder: Annotated[Duration, Field(ge=0)] = 1e-3
    shared_dead_time: Annotated[Duration, Field(ge=0)] = 0.0
    times: Annotated[Literal["given"], BeforeValidator(folded)] | None = None
    longest_silence: Annotated[Duration, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise InputError(f"end ({self.end}) must come after start ({self.start})")
        return self


class EstimatorTable(Table):
    candidates: Annotated[Whole, Field(ge=2, le=65536)] = 64
    window: Annotated[Duration, Field(gt=0)] | None = None


class Document(Table):
    """A whole experiment file."""

    time_unit: Annotated[str, PlainValidator(units.time_unit)]
    model: ModelTable
    parameters: dict[str, Annotated[ParameterTable, BeforeValidator(_parameter)]] = {}
    detectors: Annotated[tuple[DetectorTable, ...], Field(min_length=1)]
    pulses: PulsesTable | None = None
    derived: dict[str, Formula] = {}
    record: RecordTable = Field(default_factory=RecordTable)
    estimator: EstimatorTable = Field(default_factory=EstimatorTable)

    @property
    def envelopes(self) -> dict[str, EnvelopeTable]:
        return self.pulses.envelopes if self.pulses else {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_names()
        self._check_parameters()
        self._check_extent()
        channels = [detector.channel for detector in self.detectors]
        for index, channel in enumerate(channels):
            if channel in channels[:index]:
                raise InputError(
                    f"detectors[{index}].channel: channel {channel} already has a detector; "
                    "one detector can list several jumps under sees"
                )
        if self.pulses and self.pulses.sync in channels:
            raise InputError(
                f"pulses.sync: channel {self.pulses.sync} has a detector, but a sync's tags are no clicks"
            )
        return self

    def _check_names(self) -> None:
        homes: dict[str, str] = {}
        tables = {"parameters": self.parameters, "pulses.envelopes": self.envelopes, "derived": self.derived}
        for place, table in tables.items():
            for name in table:  # type: ignore[attr-defined]
                if not NAME.fullmatch(name):
                    raise InputError(
                        f"{place}: {quote(name)} cannot be a name: use letters, digits and _, a letter first"
                    )
                if name in homes:
                    raise InputError(
                        f"{place}.{name}: clashes with {homes[name]}.{name}; give it another name"
                    )
                if place == "derived" and name in ("g2_zero", "g2_zero_emitter"):
                    raise InputError(
                        f"derived.{name}: clashes with a built-in quantity; give it another name"
                    )
                homes[name] = place
                # A parameter may be called log: the function is always followed by a bracket.
                is_function = name in FUNCTIONS and (name, place) != ("log", "parameters")
                if name == "pi" or is_function or (name in OPERATORS and self.model.python is None):
                    kind = (
                        "an operator" if name in OPERATORS else "a function" if is_function else "a constant"
                    )
                    what = "the parameter" if place == "parameters" else "it"
                    raise InputError(f"{place}.{name}: {name} is the name of {kind}; give {what} another")

    def _check_parameters(self) -> None:
        free = [table for table in self.parameters.values() if table.range is not None]
        local = sum(table.per is not None for table in free)
        for count, what in (len(free) - local, "are free"), (local, "have per"):
            if count > MAX_FREE:
                raise InputError(f"parameters: {count} {what}; the limit is {MAX_FREE}")
        lengths = [(name, len(table.values)) for name, table in self.parameters.items() if table.values]
        for name, length in lengths:
            if length != lengths[0][1]:
                raise InputError(
                    f"parameters.{name}.values: has {length} numbers, but {lengths[0][0]} has "
                    f"{lengths[0][1]}; each needs one for each file"
                )

    def _check_extent(self) -> None:
        jumps = self.model.jumps.values()
        programs = [self.model.hamiltonian, *(part for jump in jumps for part in (jump.operator, jump.rate))]
        programs += self.derived.values()
        for detector in self.detectors:
            programs += [detector.dark_rate, *detector.sees.values()]
        for what, count, limit in (
            ("model.jumps: there are", len(jumps), MAX_JUMPS),
            ("detectors: there are", len(self.detectors), MAX_DETECTORS),
            ("pulses.envelopes: there are", len(self.envelopes), MAX_ENVELOPES),
            ("derived: there are", len(self.derived), MAX_DERIVED),
            ("the numbers, names and operations in the expressions are", sum(map(len, programs)), MAX_STEPS),
        ):
            if count > limit:
                raise InputError(f"{what} {count}; the limit is {limit}")


_HOMES: dict[str, type[Table]] = {
    "at the top of the file, above every [table]": Document,
    "under [model]": ModelTable,
    "under [[detectors]]": DetectorTable,
    "under [pulses]": PulsesTable,
    "under [record]": RecordTable,
    "under [estimator]": EstimatorTable,
}
_SHAPES = {
    "detectors": "needs at least one table headed [[detectors]], with double brackets",
    "sees": "must give each jump's efficiency, as in sees = { emission = 0.3 }",
    "jumps": 'must name each jump, as in jumps.emission = { operator = "sm", rate = "gamma" }',
    "envelopes": 'must name each envelope, as in envelopes.laser = { shape = "instant", at = "2 ns" }',
    "afterpulsing": 'must give both numbers, as in afterpulsing = { chance = 0.01, time = "60 ns" }',
    "prior": "must give both numbers, as in prior = { mean = 0.083, error = 0.002 }",
    "values": "must list one number for each file, as in values = [1, 2, 4]",
    "dims": "must list the number of levels of each subsystem, as in dims = [2]",
}


def validate(tables: dict[str, Any]) -> Document:
    """The document that parsed TOML describes, or an InputError with the key and cause of its first fault."""
    seconds_per_unit = 1.0
    with suppress(InputError):  # A fault in time_unit is reported below, before any other.
        seconds_per_unit = units.SECONDS[units.time_unit(tables.get("time_unit"))]
    try:
        return Document.model_validate(tables, context=seconds_per_unit)
    except ValidationError as error:
        fault = error.errors()[0]
    keys, kind = fault["loc"], fault["type"]
    place = "".join(f"[{key}]" if isinstance(key, int) else f".{label(key)}" for key in keys).lstrip(".")
    if kind == "value_error":
        cause = str(fault["ctx"]["error"])
    elif keys[-1] in _SHAPES:
        cause = _SHAPES[str(keys[-1])]
    elif kind == "missing":
        cause = "is missing" + (f"; give one of {', '.join(units.SECONDS)}" if place == "time_unit" else "")
    elif kind in ("model_type", "dict_type"):
        cause = _SHAPES["jumps"] if "jumps" in keys else f"must be a table; got {quote(fault['input'])}"
    else:
        cause = f"{fault['msg'].replace('Input should', 'must')}; got {quote(fault['input'])}"
    raise InputError(f"{place}: {cause}" if place else cause)
