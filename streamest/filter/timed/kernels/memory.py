"""The structures that the timed kernels share, and their clock.

Kernels reach all memory through integer addresses, which cost nothing to pass. Python owns the arrays.
A row is one float for each of the eight candidates of a group. The first candidate decides the order of
events; for the others an event is early or late by a row of `shifts`. A time is a count of periods, q, and
a phase, so that it stays exact in a record of any length.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamest.jit import routine
from streamest.jit.simd import WIDTH, load, store

ROW = 8 * WIDTH
NEVER = -(2**62)


def _structure(integers: str, floats: str = "") -> np.dtype[np.void]:
    return np.dtype([(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()])


GROUP = _structure(
    # The sizes: of a state, and how many detectors, segments of the period, Gaussians and sparse entries.
    "n detector_count segment_count gaussian_count entries "
    # Whether phases are given, whether the candidates are one difference quotient, and limits.
    "pulsed together most_open "
    # The model.
    "detectors segments gaussians shifts starts columns trace origin initial steady has_steady "
    # Matrices that are made when first needed: `slots` for each of `modes`.
    "matrices stamps modes slots first_power cells "
    # Tables by phase, and the room that is left for them.
    "tables panels panel_count pool pool_end "
    # The slow subspace, and the periods that a lone click takes before and after its own.
    "rank basis pivots slow_powers slow_stamps periods_before periods_after "
    # Working memory, and walks for making matrices, making tables, and looking ahead.
    "stages spare mixed weights products column probe trial ahead",
    # `before`: how long before its tag a click can matter. `spread`: the greatest of the shifts.
    "period before spread shared tolerance",
)
DETECTOR = _structure(
    "jitters afterpulses from_initial pieces core_pieces piece_count after_rows "
    "window_cuts window_cut_count lone_cuts lone_cut_count",
    # `offset`: from an event to its centre, tag − delay. `nominal`: from the event to its tag.
    # The true time lies between `before` and `after` the centre. From `calm` after waking, tables hold.
    "offset nominal dead before after core piece tail_piece step tail_step calm faded",
)
# A part of the period with a smooth generator. Its `kick`, if not 0, acts at its end.
SEGMENT = _structure("shift end_shift kick values components powers slot levels", "start end norm step")
# A record under way. `rows` are its sums, and `x` has a state for each subset of the open clicks.
WALK = _structure(
    "active slow linear q segment shift open_count ramp_count mark_count pending crowded "
    "event_q events ledger first rows watches opens ramps marks x",
    "phase event_phase",
)
EXPONENT, WEIGHT, FORBIDDEN, NOTED, NOTED_EXPONENT, WALK_ROWS = range(6)
# A detector in a walk, with the centres of its last click and of its last settled click.
WATCH = _structure("blind muted gone opens last_q closed_q", "last_phase closed_phase")
# Something that happens at a time. `since`: from the detector's waking to the centre of this click.
MARK = _structure("q kind detector shift index", "phase since age")
OPEN, CLOSE, FIRE, WAKE, MUTE, UNMUTE, FADE, MUTED, UNMUTED, FADED = range(10)
MOST_MARKS, MOST_RAMPS = 1024, 64
PANEL = _structure("next data hits", "low high")
MOST_PANELS, CELLS = 8192, 1024


def _viewer(dtype: np.dtype[np.void]) -> Any:
    """`view(address, index)`: an element of an array of this structure."""
    record = numba.from_dtype(dtype)

    def view(typing_context: Any, address: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            offset = builder.mul(values[1], ir.IntType(64)(dtype.itemsize))
            return builder.inttoptr(builder.add(values[0], offset), context.get_value_type(record))

        return record(types.int64, types.int64), generate

    return intrinsic(view)


group_at, detector_at, segment_at, walk_at = map(_viewer, (GROUP, DETECTOR, SEGMENT, WALK))
watch_at, mark_at, panel_at = map(_viewer, (WATCH, MARK, PANEL))
integer_at, real_at = _viewer(_structure("value")), _viewer(_structure("", "value"))
WATCH_BYTES, MARK_BYTES = WATCH.itemsize, MARK.itemsize


@routine
def later(q: int, phase: float, span: float, period: float) -> tuple[int, float]:
    """The time that comes a span after another."""
    whole = np.floor((phase + span) / period)
    rest = phase + (span - whole * period)
    if rest >= period:
        return q + int(whole) + 1, 0.0
    return q + int(whole), max(rest, 0.0)


@routine
def elapsed(q: int, phase: float, since_q: int, since_phase: float, period: float) -> float:
    return (q - since_q) * period + (phase - since_phase)


@routine
def precedes(q: int, phase: float, other_q: int, other_phase: float) -> bool:
    return (q < other_q) | ((q == other_q) & (phase < other_phase))


@routine
def copy_rows(target: int, source: int, count: int) -> None:
    for i in range(count):
        store(target, i, load(source, i))


@routine
def copy_bytes(target: int, source: int, count: int) -> None:
    """In words of eight, from the first on."""
    for i in range(count >> 3):
        integer_at(target, i).value = integer_at(source, i).value
