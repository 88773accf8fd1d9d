"""Which coordinates of the state can be non-zero after each click, whatever the parameters.

This tells which clicks the model forbids without singling out a candidate. It also confines each wait to
the subspace that the state is in, so that the slowest decay there is one that the state really has.
"""

import numpy as np

from streamest.arrays import Mask
from streamest.filter.dynamics import Dynamics
from streamest.filter.events import BEGIN, FIRST, RESTART, SILENCE

# Past this many supports, a new one is replaced by the whole space, which forbids nothing.
_MOST = 256
# A conditioning click whose rate is below this share of the detector's greatest is lost in rounding.
NEGLIGIBLE = 1e-14


class Supports:
    """A finite automaton, built from the dynamics at generic parameter values.

    Attributes:
        nodes: the supports, just after an event. Node 0 stands before any record, node 1 is the whole space.
        closures: the distinct subspaces that waits take place in; `closure[node]` indexes them.
        after: the next node by node, by whether the wait was zero, and by detector; -1 if forbidden.
        entry: the node after each code that resets the state; -1 if forbidden.
        source: for such a code, the state that it starts from: "initial", "steady" or "mixed".
    """

    def __init__(self, generic: Dynamics, blindable: Mask) -> None:
        self.populations: Mask = generic.trace != 0
        self._clicks = (generic.conditioning != 0).any(axis=(0, 1))
        self._drift = (generic.silent != 0).any(axis=(0, 1)) | self._clicks[blindable].any(axis=0)
        n, count = len(self.populations), len(blindable)
        self.nodes: list[Mask] = [np.arange(n) == np.argmax(self.populations), np.ones(n, bool)]
        self._index = {self.nodes[1].tobytes(): 1}

        self.entry = np.full(SILENCE, -1, np.int32)
        self.source = {BEGIN: "initial"}
        self.entry[BEGIN] = self._node((generic.initial != 0).any(axis=(0, 1)))
        mixed = np.broadcast_to(generic.trace / generic.trace.sum(), generic.steady.shape)
        states = {"initial": generic.initial, "steady": generic.steady, "mixed": mixed}
        for d in range(count):
            rates = generic.trace @ generic.conditioning[:, 0, d]
            able = [
                k for k, s in states.items() if ((rates * s[:, 0]).sum(1) > NEGLIGIBLE * rates.max(1)).any()
            ]
            for code, names in ((FIRST + d, able), (RESTART + d, [k for k in able if k != "initial"])):
                if names:
                    self.source[code] = names[0]
                    self.entry[code] = self._node(self._clicks[d] @ (states[names[0]] != 0).any(axis=(0, 1)))

        self.closures: list[Mask] = [self.nodes[0]]
        closure, after = [0], [np.full((2, count), -1)]
        known: dict[bytes, int] = {}
        while len(after) < len(self.nodes):
            support = self.nodes[len(after)]
            reach = self._reach(support)
            if known.setdefault(reach.tobytes(), len(self.closures)) == len(self.closures):
                self.closures.append(reach)
            closure.append(known[reach.tobytes()])
            after.append(np.array([[self._node(j @ s) for j in self._clicks] for s in (reach, support)]))
        self.closure = np.array(closure, np.int32)
        self.after = np.array(after, np.int32)

    def find(self, support: Mask) -> int:
        """The node of a saved support. An empty one stands for node 0."""
        return self._index.get(support.tobytes(), 1) if support.any() else 0

    def saved(self, node: int) -> Mask:
        return self.nodes[node] & (node > 0)

    def _node(self, support: Mask) -> int:
        if not (support & self.populations).any():
            return -1
        if support.tobytes() not in self._index and len(self.nodes) < _MOST:
            self._index[support.tobytes()] = len(self.nodes)
            self.nodes.append(support)
        return self.find(support)

    def _reach(self, support: Mask) -> Mask:
        while True:
            wider: Mask = support | self._drift @ support
            if (wider == support).all():
                return wider
            support = wider
