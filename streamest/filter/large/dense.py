"""One candidate's filter without an eigenbasis, by the powers of exp(Lh)."""

import math

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.filter.bank.program import DetectorModes, Program
from streamest.filter.large.maps import LOST, Maps
from streamest.jit import kernel
from streamest.propagation import dual
from streamest.propagation.constant.powers import Powers, act, build_powers, dot, normalise, wait

# The norm of Lh: the most that the series allows, so that the fewest powers are kept.
_REACH = 2.0


class Dense:
    """The tables for the modes and links known so far, and for spans up to `longest` in each mode."""

    def __init__(self, modes: DetectorModes, maps: Maps, longest: Floats) -> None:
        listed, known = modes.known()
        insides, generators, rates = zip(*map(maps.mode, range(len(listed))), strict=True)
        links, actions = [maps.link(k) for k in range(len(known))], []
        identity = dual.constant(np.eye(len(modes.trace)), len(maps.units))
        for link in links:
            implied = dual.product(link.refuge[:, :, None], link.after[:, None]) if link.resets else identity
            actions.append(implied if link.action is None else link.action)
        longest = np.pad(longest, (0, len(listed) - len(longest)))
        self._powers = build_powers(generators, insides, actions, longest, _REACH)
        self._routes = np.array([(link.target, link.ends) for link in links], np.int64)
        by_link = zip(*((link.after[0], link.floor, link.refuge) for link in links), strict=True)
        self._tables = modes.trace, np.array(rates), *map(np.array, by_link)
        self.nbytes: int = self._powers.matrices.nbytes + 2 * self._powers.stack[2].nbytes

    def reaches(self, program: Program, longest: Floats) -> bool:
        paces, firsts = self._powers[:2]
        if program.steps.max() >= len(self._routes) or longest[len(paces) :].any():
            return False
        return bool((longest[: len(paces)] * paces < 2.0 ** np.diff(firsts)).all())

    def run(self, program: Program, vectors: Floats, sums: Floats, trail: Floats) -> int:
        """Carry a jet of states on in place, add to its `sums`, and count the forbidden steps."""
        steps = program.spans, program.steps, program.first_mode, self._routes
        return _advance(*steps, self._powers, self._tables, vectors, sums, trail)


@kernel()
def _advance(
    spans: Floats,
    steps: NDArray[np.int32],
    mode: int,
    routes: Integers,
    powers: Powers,
    tables: tuple[Floats, ...],
    x: Floats,
    sums: Floats,
    trail: Floats,
) -> int:
    """As `kernel.advance`."""
    trace, rates, afters, floors, refuges = tables
    y, spare, forbidden, event, began = np.empty_like(x), np.empty_like(x), 0, 0, sums[0]
    for position in range(len(spans)):
        link = steps[position]
        allowed = wait(powers, mode, spans[position], trace, x, y, spare, sums)
        tracing = len(trail) > 0 and routes[link, 1] > 0
        if tracing:
            trail[event, 0] = math.exp(sums[0] - began) * allowed
            for d in range(rates.shape[1]):
                trail[event, 1 + d] = trail[event, 0] * dot(rates[mode, d], x[0])
        least = floors[link]
        for i in range(len(trace)):
            least += LOST * abs(afters[link, i] * x[0, i])
        act(powers, link, x, y)
        if not (allowed and dot(afters[link], x[0]) > least and normalise(trace, y, x, sums)):
            forbidden += 1
            for q in range(len(x)):
                for i in range(len(trace)):
                    x[q, i] = refuges[link, q, i]
        if tracing:
            for q in range(1, len(x)):
                trail[event, rates.shape[1] + q] = sums[q]
            event, began = event + 1, sums[0]
        mode = routes[link, 0]
    return forbidden
