"""The propagators of a periodic generator over every aligned span of 2^k steps, as a binary tree.

A period has 2^bits steps. The levels above it are powers of the period's map. Spans with the same constant
generator share one node, so the tree grows with the number of edges, not of steps.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats, Integers
from streamest.errors import InputError
from streamest.propagation.exponential import chained, change_of
from streamest.propagation.periodic.cells import Cells

_MOST_BYTES = 2**31


class PeriodTree(NamedTuple):
    """N nodes. Each holds its propagator less the identity.

    Attributes:
        changes: U − 1, transposed; (N, n, n).
        losses: trace · (U − 1); (N, n).
        links: each node's level, then its earlier and later half, or for a single step its cell; (N, 3).
        period: the node of one whole period. Those after it span 2, 4, 8, ... periods.
    """

    changes: Floats
    losses: Floats
    links: Integers
    period: int


def build_tree(cells: Cells, generators: Floats, kicks: Floats, trace: Floats, octaves: int) -> PeriodTree:
    """The tree up to 2^`octaves` periods.

    Args:
        generators: G h in each cell, for a step h with ‖G h‖ ≤ 1e-3; (M, n, n).
        kicks: 𝓛_e for each term; (T, n, n).
    """
    lengths, starts = np.diff(cells.starts), cells.starts.tolist()
    if (np.log2(lengths) + 2).sum() * generators[0].nbytes > _MOST_BYTES:
        raise InputError(
            f"simulating these envelopes on a state of {len(trace)} numbers needs over "
            f"{_MOST_BYTES >> 30} GiB of tables. Take square or instant envelopes, or fewer levels"
        )
    change = change_of(generators)
    for cell in np.flatnonzero(cells.kicks.any(axis=1)):
        change[cell] = _chained(change_of(np.tensordot(cells.kicks[cell], kicks, 1)), change[cell])

    changes, links = list(change), [(0, cell, cell) for cell in range(len(change))]
    constant = {(cell, 0): cell for cell in range(len(change))}

    def join(early: int, late: int) -> int:
        changes.append(_chained(changes[early], changes[late]))
        links.append((links[early][0] + 1, early, late))
        return len(links) - 1

    def span(first: int, level: int) -> int:
        cell, half = bisect_right(starts, first) - 1, (1 << level) // 2
        if first + (1 << level) > starts[cell + 1]:
            return join(span(first, level - 1), span(first + half, level - 1))
        if (cell, level) not in constant:
            constant[cell, level] = join(*[span(first, level - 1)] * 2)
        return constant[cell, level]

    top = period = span(0, starts[-1].bit_length() - 1)
    for _ in range(octaves):
        top = join(top, top)
    stack = np.array(changes)
    return PeriodTree(stack.swapaxes(1, 2).copy(), trace @ stack, np.array(links, np.int64), period)


def _chained(early: Floats, late: Floats) -> Floats:
    return np.asarray(chained(early[None], late[None])[0])


def spans_around(tree: PeriodTree, step: int) -> tuple[list[int], list[int]]:
    """The nodes that make up a period before `step`, earliest first; and from it on, latest first."""
    before, after, node = [], [], tree.period
    while level := int(tree.links[node, 0]):
        early, late = tree.links[node, 1:].tolist()
        if step >> (level - 1) & 1:
            before.append(early)
            node = late
        else:
            after.append(late)
            node = early
    return before, [*after, node]
