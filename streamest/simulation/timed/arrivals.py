"""The photons and dark counts that reach detectors which are never blind, under a periodic generator.

A wait ends where the survival tr U(t, t₀) ρ falls to a uniform random number, with U the propagator of
𝓛(t) − Σ_d J_d(t). The search skips whole nodes of a `PeriodTree` while the survival stays above that number,
and splits the node in which it does not. So a click costs the logarithm of its wait, however many pulses pass
unseen.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.jit import kernel
from streamest.model import Experiment
from streamest.model.physics.steady import steady_state
from streamest.propagation.periodic.cells import cut_period
from streamest.propagation.periodic.period_tree import PeriodTree, build_tree, spans_around
from streamest.propagation.process import RESOLUTION
from streamest.propagation.timing import Timing
from streamest.simulation.random import RandomStream, stream_of, uniform

# The period that an experiment without pulses is given: this many times its shortest time.
_NOMINAL = 64


class StepClock(NamedTuple):
    """Step s of period c lies c (whole + fraction) + s · step − offset ticks after the record's start."""

    bits: int
    whole: int
    fraction: float
    step: float
    offset: float


class Emitter:
    """The tables of one experiment at its reference values. They serve any number of records.

    Attributes:
        timing: at the reference values.
        clock: counts from the last pulse at or before `record.start`.
        rate: about how many arrivals come in one tick.
        dark: a silence may never end.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.timing = timing = experiment.timing(experiment.reference)
        tick = experiment.record.tick / experiment.seconds_per_unit
        whole, clicks = timing.whole[0], timing.clicks[0]
        sizes = np.abs(whole) + np.abs(clicks).sum(axis=1)
        fastest = float(sizes[timing.lasting].sum(axis=(0, 1)).max()) or 1 / tick
        if experiment.pulses and experiment.pulses.period:
            ticks = Fraction(repr(experiment.pulses.period)) / Fraction(repr(experiment.record.tick))
        else:
            ticks = Fraction(min(math.ceil(_NOMINAL / fastest / tick), 2**40))
        period = float(ticks) * tick
        bits = _bits(experiment, timing, period, tick, fastest)
        phase = (experiment.record.start or 0) % ticks
        self.clock = StepClock(
            bits, math.floor(ticks), float(ticks % 1), float(ticks) / 2**bits, float(phase)
        )
        self.first_step = math.floor(phase / ticks * 2**bits)

        cells, step = cut_period(timing, period, bits), period / 2**bits
        generators = np.tensordot(cells.weights, whole, 1) * step
        self.clicks = np.tensordot(cells.weights, clicks, 1)
        self.currents = timing.trace @ self.clicks
        if timing.initial is None:
            self.initial = _steady(
                build_tree(cells, generators, whole, timing.trace, 0), timing, self.first_step
            )
        else:
            self.initial = timing.initial[0]
        # Longer silences than this drown in rounding error, or overflow a tag.
        longest = min(1 / (RESOLUTION * max(fastest * period, 1)), 2**58 / max(float(ticks), 1))
        silent = generators - self.clicks.sum(axis=1) * step
        self.tree = build_tree(cells, silent, whole, timing.trace, max(int(math.log2(longest)), 0))
        # The top of the tree is the first span that a silence seldom outlasts, from any state.
        survivals = np.abs(timing.trace + self.tree.losses[self.tree.period :]).max(axis=1)
        self.dark = not survivals[-1] < 0.01
        self.top = self.tree.period + (len(survivals) - 1 if self.dark else int((survivals < 0.01).argmax()))
        mixed = 1 + self.tree.losses[self.tree.period :] @ self.initial
        self.rate = 1 / (float(ticks) * 2.0 ** int((np.append(mixed, 0) < 0.5).argmax()))


def _bits(experiment: Experiment, timing: Timing, period: float, tick: float, fastest: float) -> int:
    """Steps are far shorter than all else. Without jitter, no click may slip across an edge."""
    sharp = bool(timing.shapes) and not all(detector.jitters for detector in experiment.detectors)
    narrowest = timing.width[timing.width > 0].min(initial=np.inf)
    step = min(tick / (65536 if sharp else 4), 1e-4 / fastest, 1e-5 * narrowest)
    return min(max(math.ceil(math.log2(period / step)), 1), 52)


def _steady(tree: PeriodTree, timing: Timing, step: int) -> Floats:
    """The periodic steady state as `step` begins: the fixed point of the period's map, carried there."""
    state = steady_state(tree.changes[tree.period].T[None, None], timing.trace, timing.origin)[0, 0]
    for node in spans_around(tree, step)[0]:
        state = state + state @ tree.changes[node]
    return np.asarray(state)


class Arrivals:
    """One record's arrivals, drawn piece by piece."""

    def __init__(self, emitter: Emitter, random: np.random.Generator) -> None:
        self._emitter, self._random = emitter, random
        self._state = np.array([emitter.initial, emitter.initial])
        ahead = spans_around(emitter.tree, emitter.first_step)[1]
        self._ahead = np.pad(np.array(ahead, np.int64), (0, 128))
        self._place = np.array([0, emitter.first_step, len(ahead)], np.int64)

    def draw(self, count: int, end: int, patient: bool) -> tuple[Integers, Floats, NDArray[np.int32]]:
        """The next `count` arrivals: whole ticks since the start, fractions of a tick, and detectors.

        There are fewer once the tick `end` has passed, or, unless `patient`, once the source has gone dark.
        """
        emitter = self._emitter
        ticks, fractions, detectors = np.empty(count, np.int64), np.empty(count), np.empty(count, np.int32)
        drawn = _draw(
            emitter.tree,
            emitter.top,
            emitter.clock,
            emitter.clicks,
            emitter.currents,
            emitter.timing.trace,
            self._state,
            self._ahead,
            self._place,
            stream_of(self._random),
            end,
            emitter.dark and not patient,
            ticks,
            fractions,
            detectors,
        )
        return ticks[:drawn], fractions[:drawn], detectors[:drawn]


@kernel(fastmath={"contract"})
def _draw(
    tree: PeriodTree,
    top: int,
    clock: StepClock,
    clicks: Floats,
    currents: Floats,
    trace: Floats,
    states: Floats,
    ahead: Integers,
    place: Integers,
    random: RandomStream,
    end: int,
    hopeless: bool,
    ticks: Integers,
    fractions: Floats,
    detectors: NDArray[np.int32],
) -> int:
    """`ahead` is a stack of the nodes to come; `place` holds the period, the step and the stack's depth."""
    changes, losses, links = tree.changes, tree.losses, tree.links
    state, spare, size = states[0], states[1], len(trace)
    cycle, step, depth, count = place[0], place[1], place[2], 0
    margin = uniform(random)  # How far the survival may still fall.
    while count < len(ticks):
        if depth == 0:
            if cycle * (clock.whole + clock.fraction) - clock.offset > end:
                break
            ahead[0], depth = top, 1
        depth -= 1
        node, loss = ahead[depth], 0.0
        for i in range(size):
            loss -= losses[node, i] * state[i]
        level = links[node, 0]
        if loss > margin and level:
            ahead[depth], ahead[depth + 1] = links[node, 2], links[node, 1]
            depth += 2
            continue
        if node == top and hopeless:
            break

        for i in range(size):
            spare[i] = 0.0
        for j in range(size):
            for i in range(size):
                spare[i] += changes[node, j, i] * state[j]
        for i in range(size):
            state[i] += spare[i]
        if loss <= margin:
            margin -= loss
        else:
            cell, total, detector = links[node, 1], 0.0, -1
            for d in range(currents.shape[1]):
                current = 0.0
                for i in range(size):
                    current += currents[cell, d, i] * state[i]
                if current > 0:
                    total += current
                    detector = d if detector < 0 or uniform(random) * total < current else detector
            if detector >= 0:  # Else the loss was rounding error.
                for i in range(size):
                    spare[i] = 0.0
                    for j in range(size):
                        spare[i] += clicks[cell, detector, i, j] * state[j]
                for i in range(size):
                    state[i] = spare[i]
                rest = cycle * clock.fraction + (step + uniform(random)) * clock.step - clock.offset
                ticks[count] = cycle * clock.whole + math.floor(rest)
                fractions[count], detectors[count] = rest - math.floor(rest), detector
                if ticks[count] >= end:
                    break
                count += 1
            norm, margin = 0.0, uniform(random)
            for i in range(size):
                norm += trace[i] * state[i]
            for i in range(size):
                state[i] /= norm
        if level >= clock.bits:
            cycle += 1 << (level - clock.bits)
        else:
            step += 1 << level
            cycle += step >> clock.bits
            step &= (1 << clock.bits) - 1
    place[0], place[1], place[2] = cycle, step, depth
    return count
