"""Which lane of which group carries each candidate and parameter."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from streamest.arrays import Complexes, Floats, Integers, aligned
from streamest.jit.simd import WIDTH
from streamest.propagation.constant.spans import DECAYS, LAST_SLOT, ROTATES, SPLIT
from streamest.threads import run_together

# Below this many steps of a group times n², handing work to another thread costs more than it saves.
_WORTH_SHARING = 100_000
# A kernel is compiled for each size of state up to this, which keeps the state in registers.
_LARGEST_UNROLLED = 10


class Layout:
    """For `count` candidates, each with `depth` − 1 derivatives and a state of `size` numbers."""

    def __init__(self, count: int, depth: int, size: int) -> None:
        self.count, self.size = count, size
        self.slopes, self._parameters = depth > 1, max(depth - 1, 1)
        self.groups = -(-count * self._parameters // WIDTH)
        self.shape = (0,) * size if size <= _LARGEST_UNROLLED else ()
        # Spare lanes repeat the last one.
        lane = np.minimum(np.arange(self.groups * WIDTH), count * self._parameters - 1)
        self._candidate, self._slope = lane // self._parameters, (lane % self._parameters + 1) * self.slopes

    def zeros(self, *shape: int) -> Floats:
        """An array (groups, *shape, WIDTH) that starts on a cache line."""
        return aligned(self.groups * math.prod(shape) * WIDTH).reshape(self.groups, *shape, WIDTH)

    def spread(self, jets: Floats) -> tuple[Floats, Floats]:
        """Values and derivatives (K, 1 + P, ...) by lane: each (groups, rows, WIDTH)."""
        flat = jets.reshape(*jets.shape[:2], -1)
        value, slope = flat[self._candidate, 0], flat[self._candidate, self._slope] * self.slopes
        shape = self.groups, WIDTH, -1
        return value.reshape(shape).swapaxes(1, 2), slope.reshape(shape).swapaxes(1, 2)

    def gather(self, value: Floats, slope: Floats) -> Floats:
        """The inverse of `spread`. A candidate's lanes must have the same scale."""
        values, slopes = (
            part.swapaxes(1, 2).reshape(self.groups * WIDTH, -1)[: self.count * self._parameters]
            for part in (value, slope)
        )
        values = values[:: self._parameters, None]
        if not self.slopes:
            return values
        return np.concatenate([values, slopes.reshape(self.count, self._parameters, -1)], axis=1)

    def fill_spectrum(self, rows: Floats, eigenvalues: Complexes | Floats) -> Integers:
        """Write the 4n rows of a spectrum, and return what each group needs of the kernel."""
        decay, rows[:, 1::4] = self.spread(eigenvalues.real)
        turns, rows[:, 3::4] = self.spread(eigenvalues.imag)
        rows[:, ::4], rows[:, 2::4] = decay / math.log(2), turns / (2 * math.pi)
        needs = np.asarray(DECAYS * decay[:, ::2].any(axis=2) + ROTATES * turns[:, ::2].any(axis=2))
        needs[:, : self.size // 2] += SPLIT * (decay[:, : self.size - 1 : 2] != decay[:, 1::2]).any(axis=2)
        return np.asarray(
            np.bitwise_or.reduce(needs << 3 * np.minimum(np.arange(needs.shape[1]), LAST_SLOT), axis=1)
        )

    def share(self, run: Callable[[slice], None], steps: int, threads: int, alone: int = 0) -> None:
        """Call `run` on slices that cover the groups, the first so many `alone`.

        More slices than threads even out unequal costs.
        """
        if steps * self.groups * self.size**2 < _WORTH_SHARING:
            threads = 1
        size = max(1, self.groups // (4 * threads)) if threads > 1 else self.groups
        slices = [slice(g, g + 1) for g in range(alone)]
        slices += [slice(g, g + size) for g in range(alone, self.groups, size)]
        run_together([partial(run, groups) for groups in slices], threads)
