"""The chance of each level just after each event, from the events up to it or from all of them.

With M_k the map of event k, the state runs forwards and the effect of the later events runs backwards:

    ρ_k ∝ M_k ρ_{k−1},     E_{k−1} ∝ M_k† E_k,     p_k(i) ∝ ⟨i|ρ_k|i⟩ ⟨i|E_k|i⟩.

E = 1 gives the filtered chances. Otherwise p is that of the past quantum state: the chance that a
measurement of the level, made just then, would have given i. Without coherence that is the chance of having
been in level i.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.filter.bank.program import REVIVE, DetectorModes, Program
from streamest.filter.bank.tables import action_of
from streamest.filter.dynamics import Floats
from streamest.jit import kernel
from streamest.propagation.exponential import exponential

# A generator is scaled to this norm for a Taylor series of so many terms.
_REACH, _TERMS = 1 / 16, 8


class Smoother:
    """One candidate of a machine.

    Attributes:
        levels: the level of each coordinate that is a population, in the order of `columns`.
    """

    def __init__(self, machine: DetectorModes, theta: Floats) -> None:
        self._machine, self._maps = machine, machine.dynamics(theta[None], [])
        self.columns = np.flatnonzero(machine.trace)
        self.levels = machine.experiment.coordinates[self.columns] // (math.prod(machine.experiment.dims) + 1)
        self._tables: tuple[int, float, tuple[NDArray[Any], ...]] = (-1, 0.0, ())

    def forwards(self, program: Program, state: Floats) -> tuple[Floats, Floats, int]:
        """The state after the program, the populations after each event, and the events that it forbids."""
        return self._walk(program, state, False)

    def backwards(self, program: Program, effect: Floats) -> tuple[Floats, Floats]:
        """From the effect after the program: that before it, and the diagonal of that after each event."""
        return self._walk(program, effect, True)[:2]

    def _walk(self, program: Program, vector: Floats, back: bool) -> tuple[Floats, Floats, int]:
        paces, powers, actions, sources, ends, fallbacks = self._tables_for(program.spans.max(initial=0))
        if back:
            powers, actions = powers.swapaxes(2, 3).copy(), actions.swapaxes(1, 2).copy()
            fallbacks = np.tile(self._machine.trace, (len(actions), 1))
        vector, rows = vector.copy(), np.empty((program.events, len(self.columns)))
        forbidden = _walk(
            program.spans, program.steps, back, paces, powers, actions, sources, ends, fallbacks,
            self.columns, vector, rows,
        )  # fmt: skip
        return vector, rows, forbidden

    def _tables_for(self, longest: float) -> tuple[NDArray[Any], ...]:
        machine, maps, (modes, links) = self._machine, self._maps, self._machine.known()
        count, reach, tables = self._tables
        if count == len(links) and longest <= reach:
            return tables
        n, generators = len(machine.trace), []
        for closure, blind in modes:
            asleep = [d for d in range(maps.clicks.shape[2]) if blind >> d & 1]
            inside = machine.supports.closures[closure]
            generators.append(
                (maps.silent[0, 0] + maps.clicks[0, 0, asleep].sum(axis=0)) * np.outer(inside, inside)
            )
        paces = np.array([np.abs(generator).sum(axis=0).max() / _REACH + 1e-300 for generator in generators])
        reach = 16 * longest
        # A, exp(A), exp(2A)…, on the mode's subspace. Only their directions matter, so none can underflow.
        powers = np.empty((len(modes), 3 + math.ceil(math.log2(2 + reach * paces.max())), n, n))
        for ladder, generator, pace, (closure, _) in zip(powers, generators, paces, modes, strict=True):
            ladder[0] = generator / pace
            ladder[1] = exponential(ladder[0]) * machine.supports.closures[closure]
            for level in range(2, len(ladder)):
                square = ladder[level - 1] @ ladder[level - 1]
                ladder[level] = square / (np.abs(square).max() + 1e-300)
        found = (action_of(machine, maps, code) for _, code, _ in links)
        actions = np.array([np.eye(n) if action is None else action[0, 0] for action in found])
        # After a click that it forbids, the filter carries on from the most mixed state that could follow.
        fallbacks = np.array([machine.trace * machine.supports.closures[modes[to][0]] for _, _, to in links])
        sources, ends = (
            np.array([mode for mode, _, _ in links]),
            np.array([code < REVIVE for _, code, _ in links]),
        )
        self._tables = len(links), reach, (tables := (paces, powers, actions, sources, ends, fallbacks))
        return tables


@kernel()
def _apply(matrix: Floats, x: Floats, y: Floats) -> bool:
    """x ← M x, scaled to a largest element of 1. If that is zero, x stays, and the result is False."""
    size = 0.0
    for i in range(len(x)):
        total = 0.0
        for j in range(len(x)):
            total += matrix[i, j] * x[j]
        y[i], size = total, max(size, abs(total))
    if not size > 1e-290:
        return False
    for i in range(len(x)):
        x[i] = y[i] / size
    return True


@kernel()
def _wait(ladder: Floats, count: float, x: Floats, y: Floats, z: Floats) -> None:
    """x ← exp(A count) x, up to a factor."""
    whole, n = np.floor(count), len(x)
    for i in range(n):
        z[i] = x[i]
    for term in range(_TERMS, 0, -1):
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += ladder[0, i, j] * x[j]
            y[i] = z[i] + (count - whole) / term * total
        for i in range(n):
            x[i] = y[i]
    level = 1
    while whole > 0:
        half = np.floor(whole / 2)
        if whole > 2 * half:
            _apply(ladder[level], x, y)
        whole, level = half, level + 1


@kernel()
def _walk(
    spans: Floats,
    steps: NDArray[np.int32],
    back: bool,
    paces: Floats,
    powers: Floats,
    actions: Floats,
    sources: NDArray[np.int64],
    ends: NDArray[np.bool_],
    fallbacks: Floats,
    columns: NDArray[np.intp],
    x: Floats,
    rows: Floats,
) -> int:
    """Carry x through the steps, or with transposed tables `back` through them. Counts the forbidden ones."""
    y, z, done, forbidden = np.empty_like(x), np.empty_like(x), 0, 0
    for index in range(len(spans)):
        position = len(spans) - 1 - index if back else index
        link = steps[position]
        mode = sources[link]
        if back and ends[link]:
            for c in range(len(columns)):
                rows[len(rows) - 1 - done, c] = x[columns[c]]
        if not back:
            _wait(powers[mode], spans[position] * paces[mode], x, y, z)
        if not _apply(actions[link], x, y):
            forbidden += 1
            for i in range(len(x)):
                x[i] = fallbacks[link, i]
        if back:
            _wait(powers[mode], spans[position] * paces[mode], x, y, z)
        elif ends[link]:
            for c in range(len(columns)):
                rows[done, c] = x[columns[c]]
        done += ends[link]
    return forbidden
