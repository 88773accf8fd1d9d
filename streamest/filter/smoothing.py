"""The chance of each level just after each event, from the events up to it or from all of them.

With M_k the map of event k, the state runs forwards and the effect of the later events runs backwards:

    ρ_k ∝ M_k ρ_{k−1},     E_{k−1} ∝ M_k† E_k,     p_k(i) ∝ ⟨i|ρ_k|i⟩ ⟨i|E_k|i⟩.

E = 1 gives the filtered chances. Otherwise p is that of the past quantum state: the chance that a
measurement of the level, made just then, would have given i. Without coherence that is the chance of having
been in level i.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Indices, Integers
from streamest.filter.bank.maps import action_of, generator_of
from streamest.filter.bank.program import REVIVE, DetectorModes, Program
from streamest.jit import kernel
from streamest.propagation.constant.powers import Powers, act, build_powers, normalise, wait

# The norm of Lh: small, so that the series of each wait is short.
_REACH = 1 / 16


class Smoother:
    """The point `theta`.

    Attributes:
        levels: the level of each coordinate that is a population, in the order of `columns`.
    """

    def __init__(self, modes: DetectorModes, theta: Floats) -> None:
        self._modes, self._maps = modes, modes.dynamics(theta[None], [])
        self.columns = np.flatnonzero(modes.trace)
        self.levels = modes.experiment.coordinates[self.columns] // (math.prod(modes.experiment.dims) + 1)
        # By direction: for how many links they are, how far they reach, and the tables.
        self._kept: dict[bool, tuple[int, float, Powers]] = {}

    def walk(self, program: Program, vector: Floats, back: bool) -> tuple[Floats, Floats, int]:
        """The state after the program, its populations after each event, and the events that it forbids.

        Or `back` from the effect after the program: that before it, and its diagonal after each event.
        """
        modes, (listed, links) = self._modes, self._modes.known()
        longest, kept = float(program.spans.max(initial=0)), self._kept.get(back)
        if kept is None or kept[0] != len(links) or longest > kept[1]:
            kept = self._kept[back] = len(links), 16 * longest, self._powers(16 * longest, back)
        # After a click that it forbids, the filter carries on from the most mixed state that could follow.
        fallbacks = modes.trace * [modes.supports.closures[listed[to][0]] | back for _, _, to in links]
        routes = np.array([(mode, code < REVIVE) for mode, code, _ in links], np.int64)
        x, rows = vector[None].copy(), np.empty((program.events, len(self.columns)))
        forbidden = _walk(
            program.spans, program.steps, back, kept[2], routes, fallbacks, modes.trace, self.columns, x, rows
        )
        return x[0], rows, forbidden

    def _powers(self, longest: float, back: bool) -> Powers:
        modes, (listed, links) = self._modes, self._modes.known()
        insides, found, _ = zip(
            *(generator_of(modes, self._maps, k) for k in range(len(listed))), strict=True
        )
        actions = [action_of(modes, self._maps, code) for _, code, _ in links]
        maps = [np.eye(len(modes.trace))[None] if action is None else action[0] for action in actions]
        generators = [generator[0] for generator in found]
        if back:
            generators, maps = [one.mT for one in generators], [one.mT for one in maps]
        return build_powers(generators, insides, maps, np.full(len(listed), longest), _REACH)


@kernel()
def _walk(
    spans: Floats,
    steps: NDArray[np.int32],
    back: bool,
    powers: Powers,
    routes: Integers,
    fallbacks: Floats,
    trace: Floats,
    columns: Indices,
    x: Floats,
    rows: Floats,
) -> int:
    """Carry x through the steps, or with transposed tables `back` through them. Counts the forbidden ones."""
    y, spare, sums, done, forbidden = np.empty_like(x), np.empty_like(x), np.zeros(1), 0, 0
    for index in range(len(spans)):
        position = len(spans) - 1 - index if back else index
        link = steps[position]
        mode, ends = routes[link, 0], routes[link, 1]
        if back and ends:
            for c in range(len(columns)):
                rows[len(rows) - 1 - done, c] = x[0, columns[c]]
        if not back:
            wait(powers, mode, spans[position], trace, x, y, spare, sums)
        act(powers, link, x, y)
        if not normalise(trace, y, x, sums):
            forbidden += 1
            for i in range(len(trace)):
                x[0, i] = fallbacks[link, i]
        if back:
            wait(powers, mode, spans[position], trace, x, y, spare, sums)
        elif ends:
            for c in range(len(columns)):
                rows[done, c] = x[0, columns[c]]
        done += ends
    return forbidden
