"""The filter without an eigenbasis, for exceptional points and for degeneracies that a parameter lifts.

A span is a whole number of short steps h and a rest. The rest takes a Taylor series of the sparse generator,
and each binary digit of the number one rung of the ladder exp(Lh), exp(2Lh), exp(4Lh), ...
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamest.filter.bank.program import DetectorModes, Program
from streamest.filter.dynamics import Floats
from streamest.filter.large.maps import LOST, Maps
from streamest.jit import kernel, routine
from streamest.model.jets import matmul

Indices = NDArray[np.int64]
Sparse = tuple[Indices, NDArray[np.uint32], Floats]

# ‖Lh‖, and the terms that its series needs at most.
_REACH, _TERMS = 2.0, 28
# Entries below this share of a rung's greatest are dropped: subnormal products are slow.
_EXTINCT = 1e-130


class Ladder:
    """The tables for the modes and links known so far, and for spans up to `longest` in each mode."""

    def __init__(self, machine: DetectorModes, maps: Maps, longest: Floats) -> None:
        known, trace = machine.known(), machine.trace
        modes = [maps.mode(k) for k in range(len(known[0]))]
        links = [maps.link(k) for k in range(len(known[1]))]
        depth, n = len(maps.units), len(trace)
        self._paces = np.array([np.abs(mode.generator[0]).sum(axis=0).max() / _REACH for mode in modes])
        levels = np.frexp(np.pad(longest, (0, len(modes) - len(longest))) * self._paces)[1].clip(0)
        self._trace, self._firsts = trace, np.append(0, np.cumsum(levels))
        self._rungs, self._scales = np.zeros((levels.sum(), depth, n, n)), np.zeros(levels.sum())
        jets = []
        for mode, pace, first, end in zip(modes, self._paces, self._firsts, self._firsts[1:], strict=False):
            step = np.zeros((depth, n, n))
            step[:, mode.inside[:, None], mode.inside] = mode.generator / (pace or 1.0)
            jets.append(sparse.csr_array(step.reshape(-1, n)))
            _fill(self._rungs[first:end], self._scales[first:end], step, mode.inside)
        for link in links:
            action = link.action
            if link.resets:
                action = matmul(link.refuge[None, :, :, None], link.after[None, :, None, :])
            jets.append(
                sparse.eye(depth * n, n) if action is None else sparse.csr_array(action.reshape(-1, n))
            )
        stack = sparse.vstack(jets, format="csr")
        self._sparse = stack.indptr.astype(np.int64), stack.indices.astype(np.uint32), stack.data
        self._rates = np.array([mode.rates for mode in modes])
        self._routes = np.array([(link.target, link.ends) for link in links], np.int64)
        self._afters = np.array([link.after[0] for link in links])
        self._floors = np.array([link.floor for link in links])
        self._refuges = np.array([link.refuge for link in links])

    @property
    def nbytes(self) -> int:
        return int(self._rungs.nbytes + 2 * self._sparse[2].nbytes)

    def reaches(self, program: Program, longest: Floats) -> bool:
        if program.steps.max() >= len(self._routes) or longest[len(self._paces) :].any():
            return False
        return bool((longest[: len(self._paces)] * self._paces < 2.0 ** np.diff(self._firsts)).all())

    def run(self, program: Program, vectors: Floats, sums: Floats, trail: Floats) -> int:
        """Carry a jet of states on in place, add to its `sums`, and count the forbidden steps."""
        forbidden: int = _advance(
            program.spans, program.steps, program.first_mode, self._routes, self._paces, self._firsts,
            self._rungs, self._scales, self._sparse, self._trace, self._rates, self._afters, self._floors,
            self._refuges, vectors, np.empty_like(vectors), np.empty_like(vectors), sums, trail,
        )  # fmt: skip
        return forbidden


def _fill(rungs: Floats, scales: Floats, step: Floats, inside: NDArray[np.intp]) -> None:
    """Each rung is transposed, and divided by its greatest entry. `scales` get the logarithms of that."""
    if not len(rungs):
        return
    factors, power = [sparse.csr_array(matrix.T) for matrix in step], np.zeros_like(step)
    for term in range(_TERMS, 0, -1):
        slopes = (
            factors[0] @ slope + moved @ power[0] for moved, slope in zip(factors[1:], power[1:], strict=True)
        )
        power = np.array([factors[0] @ power[0], *slopes]) / term
        power[0, inside, inside] += 1
    for level, rung in enumerate(rungs):
        if level:
            [power] = matmul(rungs[None, level - 1], rungs[None, level - 1])
        size = np.abs(power[0]).max()
        rung[:] = np.where(np.abs(power) < _EXTINCT * size, 0, power / size)
        scales[level] = math.log(size) + (2 * scales[level - 1] if level else 0)


@routine
def _by_sparse(stack: Sparse, index: int, factor: float, x: Floats, y: Floats) -> None:
    """y = factor × A x, for the jet A of this index."""
    (starts, columns, values), (depth, n) = stack, x.shape
    for q in range(depth):
        for i in range(n):
            total, row = 0.0, index * depth * n + i
            for k in range(starts[row], starts[row + 1]):
                total += values[np.uint64(k)] * x[q, columns[np.uint64(k)]]
            if q:
                for k in range(starts[row + q * n], starts[row + q * n + 1]):
                    total += values[np.uint64(k)] * x[0, columns[np.uint64(k)]]
            y[q, i] = factor * total


@routine
def _by_rung(rung: Floats, x: Floats, y: Floats) -> None:
    depth, n = x.shape
    for q in range(depth):
        for i in range(n):
            y[q, i] = 0
    for j in range(n):
        value = x[0, j]
        for i in range(n):
            y[0, i] += rung[0, j, i] * value
        for q in range(1, depth):
            slope = x[q, j]
            for i in range(n):
                y[q, i] += rung[0, j, i] * slope + rung[q, j, i] * value


@routine
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@routine
def _normalise(trace: Floats, y: Floats, x: Floats, sums: Floats) -> bool:
    """x = y / tr y, with ln tr y added to the sums. False, and no change, if nothing is left of y."""
    z = _dot(trace, y[0])
    if not z > _EXTINCT:
        return False
    sums[0] += math.log(z)
    for q in range(len(x)):
        shift = _dot(trace, y[q]) / z if q else 0.0
        sums[q] += shift
        for i in range(len(trace)):
            x[q, i] = y[q, i] / z - (shift * x[0, i] if q else 0.0)
    return True


@routine
def _taylor(stack: Sparse, mode: int, share: float, x: Floats, term: Floats, spare: Floats) -> None:
    """x ← exp(L h share) x."""
    for order in range(1, _TERMS + 1):
        _by_sparse(stack, mode, share / order, term if order > 1 else x, spare)
        greatest = 0.0
        for q in range(len(x)):
            for i in range(x.shape[1]):
                term[q, i] = spare[q, i]
                x[q, i] += spare[q, i]
                greatest = max(greatest, abs(spare[q, i]))
        if greatest < 1e-20:
            break


@kernel()
def _advance(
    spans: Floats,
    steps: NDArray[np.int32],
    mode: int,
    routes: Indices,
    paces: Floats,
    firsts: Indices,
    rungs: Floats,
    scales: Floats,
    stack: Sparse,
    trace: Floats,
    rates: Floats,
    afters: Floats,
    floors: Floats,
    refuges: Floats,
    x: Floats,
    y: Floats,
    spare: Floats,
    sums: Floats,
    trail: Floats,
) -> int:
    """As `kernel.advance`. The `stack` holds each mode's Lh and then each link's action."""
    forbidden, event, began = 0, 0, sums[0]
    for position in range(len(spans)):
        link, length, level = steps[position], spans[position] * paces[mode], firsts[mode]
        count = np.floor(length)
        _taylor(stack, mode, length - count, x, y, spare)
        allowed = _normalise(trace, x, x, sums)
        while count:
            if count % 2:
                _by_rung(rungs[level], x, y)
                allowed &= _normalise(trace, y, x, sums)
                sums[0] += scales[level]
            count, level = count // 2, level + 1

        tracing = len(trail) > 0 and routes[link, 1] > 0
        if tracing:
            trail[event, 0] = math.exp(sums[0] - began) * allowed
            for d in range(rates.shape[1]):
                trail[event, 1 + d] = trail[event, 0] * _dot(rates[mode, d], x[0])
        least = floors[link]
        for i in range(len(trace)):
            least += LOST * abs(afters[link, i] * x[0, i])
        _by_sparse(stack, len(paces) + link, 1.0, x, y)
        if not (allowed and _dot(afters[link], x[0]) > least and _normalise(trace, y, x, sums)):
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
