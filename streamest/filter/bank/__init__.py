"""A bank of candidates that carries the state, ξ and the log-likelihood through a record."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Floats
from streamest.filter.bank.isolated import Shortcut, find_shortcut, least_mean_wait
from streamest.filter.bank.kets import Kets
from streamest.filter.bank.program import Cursor, DetectorModes
from streamest.filter.bank.tables import Tables, build_tables
from streamest.filter.events import RESTART, Events
from streamest.jit.simd import WIDTH
from streamest.threads import run_together

# How much accuracy a caller can do without: see `TimedBank`. Other banks are always exact.
Care = Literal["full", "lean", "thin", "quick", "rough"]

# A candidate that forbids a click pays this much, where others can explain the click.
PENALTY = math.log(1e-60)

_PART_BYTES, _KEPT_BYTES = 32 << 20, 1 << 29
# Fewer events than this do not repay the setting up of a faster way.
_WORTH_PREPARING = 2000
# After a reset, this many clicks go through the general filter, for a mixed state to become pure.
_PURIFYING = 256


@dataclass(frozen=True, eq=False)
class State:
    """K candidates after some events.

    Attributes:
        vectors: ρ, then ξ − ρ tr ξ for each parameter; (K, 1 + P, n).
        totals: the log-likelihood of the clicks that a candidate allows, then tr ξ; (K, 1 + P).
        forbidden: how many clicks each candidate forbids; (K,).
    """

    vectors: Floats
    totals: Floats
    forbidden: Floats
    cursor: Cursor

    @property
    def log_likelihood(self) -> Floats:
        return self.totals[:, 0] + PENALTY * self.forbidden

    @property
    def score(self) -> Floats:
        return self.totals[:, 1:]

    def plus(self, sums: Floats) -> "State":
        """With the columns of `totals`, and then `forbidden`, added to."""
        return replace(self, totals=self.totals + sums[:, :-1], forbidden=self.forbidden + sums[:, -1])

    def zeroed(self) -> "State":
        """The same state, with its sums begun anew."""
        return replace(self, totals=np.zeros_like(self.totals), forbidden=np.zeros_like(self.forbidden))


@dataclass(frozen=True, eq=False)
class Trail:
    """What the first candidate expected of each of N events.

    Attributes:
        survival: the chance of no click in a wait as long as this one; (N,).
        densities: of the wait ending just then with a click on each detector; (D, N).
        scores: what the event adds to tr ξ; (P, N).
    """

    survival: Floats
    densities: Floats
    scores: Floats


class Bank:
    """Candidates `theta` (K, P) of one experiment. It holds no record's state, and threads may share it.

    `derivatives` says by which parameters ξ is carried: all, none, or those with these indices.
    """

    def __init__(
        self, modes: DetectorModes, theta: ArrayLike, derivatives: bool | list[int] = True, threads: int = 1
    ) -> None:
        self.modes, self.threads = modes, threads
        self.theta: Floats = np.atleast_2d(np.asarray(theta, float))
        if isinstance(derivatives, bool):
            derivatives = list(range(self.theta.shape[1] * derivatives))
        self.derivatives = derivatives
        self._kept: tuple[int, list[Tables]] = (-1, [])
        self._kets: Kets | None = None
        self._rest: Bank | None = None

    def start(self) -> State:
        """The state before any record."""
        count, depth = len(self.theta), 1 + len(self.derivatives)
        vectors = np.zeros((count, depth, len(self.modes.trace)))
        vectors[:, 0] = self.modes.supports.nodes[0]
        return State(vectors, np.zeros((count, depth)), np.zeros(count), self.modes.start)

    def advance(self, state: State, events: Events) -> State:
        """The state after these events."""
        if len(events) >= _WORTH_PREPARING and self.modes.keeps_purity:
            return self._advance_pure(state, events)
        if (shortcut := self._shortcut_for(events)) is not None:
            kept, sums = shortcut.take(events, traced=False)
            state, events = state.plus(sums), events[kept]
        return self._run(state, events, None)

    def follow(self, state: State, events: Events) -> tuple[State, Trail]:
        """As `advance`, with the first candidate's view of every event."""
        if (shortcut := self._shortcut_for(events)) is None:
            state, rows = self._trace(state, events)
        else:
            kept, sums = shortcut.take(events, traced=True)
            state, rows = self._trace(state.plus(sums), events[kept])
            rows = shortcut.trail(events, kept, rows)
        split = 1 + len(self.modes.dead_times)
        return state, Trail(rows[0], rows[1:split], rows[split : split + len(self.derivatives)])

    def scores(self, state: State, events: Events) -> tuple[State, Floats]:
        """As `advance`, with what each event adds to the first candidate's tr ξ; (P, N)."""
        state, trail = self.follow(state, events)
        return state, trail.scores

    def _trace(self, state: State, events: Events) -> tuple[State, Floats]:
        """The state after these events, and the fields of their trail as rows."""
        split = 1 + len(self.modes.dead_times)
        written = np.empty((len(events) + WIDTH, split + max(len(self.derivatives), 1)))
        state = self._run(state, events, written)
        rows = written[: len(events)].T.copy()
        rows[split:, 1:] = np.diff(rows[split:])
        return state, rows

    def _shortcut_for(self, events: Events) -> Shortcut | None:
        worthwhile = len(events) >= _WORTH_PREPARING and self.modes.can_forget
        return self._shortcut if worthwhile and events.waits.mean() >= self._least_wait else None

    def _advance_pure(self, state: State, events: Events) -> State:
        """Long runs of clicks as kets; all else, and the candidates that kets fail, in the general way."""
        others = [-_PURIFYING - 1, *np.flatnonzero(events.codes >= RESTART).tolist(), len(events)]
        done = 0
        for other, end in itertools.pairwise(others):
            if end - (first := other + 1 + _PURIFYING) < _WORTH_PREPARING // 2:
                continue
            state, clicks, done = self._run(state, events[done:first], None), events[first:end], end
            self._kets = self._kets or Kets(self.modes.experiment, self.theta, self.derivatives)
            vectors, sums, right = self._kets.run(state.vectors, clicks, self.threads)
            cursor = self.modes.compile(clicks, state.cursor)[1]
            after = State(vectors, state.totals + sums, state.forbidden.copy(), cursor)
            if len(k := np.flatnonzero(~right)):
                bank = self if len(k) == len(self.theta) else self._rest
                if bank is None or not np.array_equal(bank.theta, self.theta[k]):
                    bank = self._rest = type(self)(self.modes, self.theta[k], self.derivatives, self.threads)
                rest = bank._run(
                    State(state.vectors[k], state.totals[k], state.forbidden[k], state.cursor), clicks, None
                )
                after.vectors[k], after.totals[k], after.forbidden[k] = (
                    rest.vectors,
                    rest.totals,
                    rest.forbidden,
                )
            state = after
        return self._run(state, events[done:], None)

    @cached_property
    def _least_wait(self) -> float:
        return least_mean_wait(self.modes, self.theta[0])

    @cached_property
    def _shortcut(self) -> Shortcut | None:
        return find_shortcut(self.modes, self._slowest_and_gap, self._sums)

    def _sums(self, events: Events) -> tuple[Floats, Floats]:
        state, rows = self._trace(self.start(), events)
        return np.column_stack([state.totals, state.forbidden]), rows

    def _slowest_and_gap(self, mode: int) -> tuple[Floats, float]:
        slowest, gap = np.zeros_like(self.start().totals), math.inf
        for part in self._parts():
            for tables in part():
                slowest[tables.members] = tables.bases[mode].slowest
                gap = min(gap, tables.bases[mode].gap.min())
        return slowest, gap

    def _parts(self) -> list[Callable[[], list[Tables]]]:
        """Tables in parts of bounded size. Those of a very large model are built anew for each use."""
        links, n = len(self.modes.links), len(self.modes.trace)
        built_for, kept = self._kept
        if built_for != links:
            each = 16 * n * n * (links + 8) * max(1, len(self.derivatives))
            size = WIDTH * (_PART_BYTES // (WIDTH * each)) or max(1, WIDTH // max(1, len(self.derivatives)))
            parts: list[Callable[[], list[Tables]]] = [
                partial(build_tables, self.modes, self.theta[first : first + size], self.derivatives, first)
                for first in range(0, len(self.theta), size)
            ]
            if each * len(self.theta) > _KEPT_BYTES:
                return parts
            kept = [tables for part in run_together(parts, self.threads) for tables in part]
            self._kept = links, kept
        return [lambda: kept]

    def _run(self, state: State, events: Events, trail: Floats | None) -> State:
        if not len(events):
            return state
        program, cursor = self.modes.compile(events, state.cursor)
        after = State(np.empty_like(state.vectors), state.totals.copy(), state.forbidden.copy(), cursor)
        for part in self._parts():
            for tables in part():
                k = tables.members
                after.vectors[k], sums, forbidden = tables.run(
                    program, state.vectors[k], self.threads, None if k[0] else trail
                )
                after.totals[k] += sums
                after.forbidden[k] += forbidden
        return after
