"""A bank whose candidates go through a record one by one, each with its tables in the processor's cache."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Floats
from streamest.filter.bank import Bank, State
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import Events
from streamest.filter.large.candidate import Candidate, Outcome
from streamest.threads import Result, run_together

# Tables are kept up to the first size; up to the second once a bank is used again, as most never are.
_KEPT_AT_ONCE, _KEPT_BYTES = 256 << 20, 768 << 20


class LargeBank(Bank):
    """Gives what `Bank` gives."""

    def __init__(
        self, modes: DetectorModes, theta: ArrayLike, derivatives: bool | list[int] = True, threads: int = 1
    ) -> None:
        super().__init__(modes, theta, derivatives, threads)
        self._candidates: dict[int, Candidate] = {}
        self._used = False

    def _each(self, work: Callable[[int, Candidate], Result]) -> list[Result]:
        """The work's result for each candidate. Those that find no room are built anew each time."""
        kept, count = self._candidates, len(self.theta)

        def job(k: int) -> Result:
            candidate = kept.get(k) or Candidate(self.modes, self.theta[k], self.derivatives)
            result = work(k, candidate)
            room = _KEPT_BYTES if self._used or count * candidate.spectral.nbytes <= _KEPT_AT_ONCE else 0
            if candidate.nbytes * (k + 1) <= room:
                kept[k] = candidate
            else:
                kept.pop(k, None)
            return result

        results = run_together([partial(job, k) for k in range(count)], self.threads)
        self._used = True
        return results

    def _run(self, state: State, events: Events, trail: Floats | None) -> State:
        if not len(events):
            return state
        program, cursor = self.modes.compile(events, state.cursor)
        used = np.flatnonzero(np.bincount(program.steps)).tolist()

        def run(k: int, candidate: Candidate) -> Outcome:
            return candidate.run(program, used, state.vectors[k], None if k else trail, len(self.theta) > 1)

        vectors, sums, forbidden = map(np.array, zip(*self._each(run), strict=True))
        return State(vectors, state.totals + sums, state.forbidden + forbidden, cursor)

    def _slowest_and_gap(self, mode: int) -> tuple[Floats, float]:
        self._used = True
        rates, gaps = zip(*self._each(lambda _, one: one.spectral.slowest_and_gap(mode)), strict=True)
        return np.array(rates), min(gaps)
