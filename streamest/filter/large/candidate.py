"""One candidate of a large bank: in its eigenbasis where that is accurate, and else by powers."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.filter.bank.program import DetectorModes, Program
from streamest.filter.large.maps import Maps
from streamest.filter.large.spectral import Spectral

if TYPE_CHECKING:
    from streamest.filter.large.dense import Dense

_NO_TRAIL = np.empty((0, 1))


class Outcome(NamedTuple):
    """A candidate's row of `State.vectors`, and what it adds to `totals` and `forbidden`."""

    vectors: Floats
    sums: Floats
    forbidden: int


class Candidate:
    """The point `theta`. Its tables are built when a record first needs them, and threads may share it."""

    def __init__(self, modes: DetectorModes, theta: Floats, derivatives: list[int]) -> None:
        self._modes, self._point = modes, (theta, derivatives)
        self.spectral = Spectral(modes, theta, derivatives)
        self._dense: Dense | None = None

    @property
    def nbytes(self) -> int:
        return self.spectral.nbytes + (self._dense.nbytes if self._dense else 0)

    def run(
        self, program: Program, used: list[int], vectors: Floats, trail: Floats | None, has_rivals: bool
    ) -> Outcome:
        """The outcome of a program that uses these links."""
        trail = _NO_TRAIL if trail is None else trail
        units, trace = self.spectral.prepare(program.first_mode, used), self._modes.trace
        entering, sums = vectors * units[:, None], np.zeros(len(units))
        vectors = entering.copy()
        forbidden = self.spectral.run(program, vectors, sums, trail, has_rivals)
        if forbidden is None:
            vectors, sums = entering, np.zeros(len(units))
            forbidden = self._dense_for(program).run(program, vectors, sums, trail)
        vectors /= units[:, None] * (vectors[0] @ trace)
        vectors[1:] -= vectors[0] * (vectors[1:] @ trace)[:, None]
        if len(trail) and len(units) > 1:
            trail[: program.events, 1 - len(units) :] /= units[1:]
        else:
            trail[:, -1] = 0
        return Outcome(vectors, sums / units, forbidden)

    def _dense_for(self, program: Program) -> "Dense":
        from streamest.filter.large.dense import Dense  # Most fits never need SciPy's sparse matrices.

        listed, links = self._modes.known()
        longest, dense = np.zeros(len(listed)), self._dense
        np.maximum.at(longest, np.array(links)[program.steps, 0], program.spans)
        if dense is None or not dense.reaches(program, longest):
            maps = Maps(self._modes, *self._point)
            dense = self._dense = Dense(self._modes, maps, 2 * longest)
        return dense
