"""Numbers that fix the law of a record: click rates after short histories, and the detectors' timing."""

import numpy as np

from streamest.arrays import Floats
from streamest.model.experiment import Experiment
from streamest.model.generators import Generators
from streamest.model.physics.steady import periodic_state
from streamest.model.ranges import Ranges
from streamest.propagation import jets
from streamest.propagation.jets import Jet
from streamest.propagation.periodic.pulses import maps_between, running_products
from streamest.propagation.process import RESOLUTION

_HISTORIES, _CLICKS, _WAITS = 64, 6, 16
# Differences are taken over this share of a parameter's size.
_STEP = 3e-5


class Observables:
    """What endless records of an experiment would show, each number scaled to about 1."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._ranges = experiment, Ranges(experiment.free)
        maps = experiment.generators(experiment.reference, derivatives=False)
        speeds = np.abs(np.linalg.eigvals(maps.silent[0, 0] + maps.clicks[0, 0].sum(axis=0)))
        speeds = speeds[speeds > RESOLUTION * speeds.max()]
        slowest, fastest = (speeds.min(), speeds.max()) if speeds.size else (1.0, 1.0)
        waits = np.geomspace(0.1 / fastest, 10 / slowest, _WAITS)
        self.pulsed = bool(experiment.pulses and experiment.pulses.envelopes)
        self._histories = _Histories(experiment, waits, len(maps.trace))
        self._pulsed = _PulsedHistories(experiment, waits) if self.pulsed else None

    def values(self, theta: Floats) -> Jet:
        """At one point; (many,)."""
        if self._pulsed:
            rates = self._pulsed.rates(theta[None])[0]
        else:
            rates = self._histories.rates(self._experiment.generators(theta, derivatives=False))[0]
        return np.concatenate([rates, self._timing(theta[None])[0]])

    def slopes(self, theta: Floats) -> Jet:
        """Their derivatives by each parameter; (P, many)."""
        ranges, count = self._ranges, len(theta)
        steps = _STEP * np.clip(np.abs(theta), 1e-4 * ranges.width, ranges.width)
        centre = np.clip(theta, ranges.low + steps, ranges.high - steps)
        points = np.vstack([centre, centre + np.diag(steps), centre - np.diag(steps)])
        found = self._timing(points)
        if self._pulsed:
            found = np.hstack([found, self._pulsed.rates(points)])
        slopes = (found[1 : 1 + count] - found[1 + count :]) / (2 * steps[:, None])
        if self._pulsed:
            return np.asarray(slopes)
        return np.hstack([slopes, self._histories.rates(self._experiment.generators(theta))[1:]])

    def _timing(self, points: Floats) -> Jet:
        """The shapes of the pulses and of the detectors' response, and those times that tags can tell."""
        experiment = self._experiment
        if not experiment.timed:
            return np.empty((len(points), 0))
        timing, pulses = experiment.timing(points), experiment.pulses
        sync = pulses is not None and pulses.sync != "clicks"
        times = [
            timing.delay - timing.delay[:, :1],
            timing.at - timing.at[:, :1],
            (timing.at[:, :1] + timing.delay[:, :1]) * sync,
            timing.width,
            timing.fwhm,
            timing.tail * timing.tail_fraction,
            timing.afterpulse_time * timing.afterpulse_chance,
        ]
        found = np.hstack([*times, timing.tail_fraction * (timing.tail > 0), timing.afterpulse_chance])
        if len(points) == 1:
            return found
        # On the scale of what the differences change, unless that is rounding error.
        spread = np.ptp(found, axis=0)
        return np.asarray(found * _STEP / np.where(spread > 1e-13 * np.abs(found).max(), spread, np.inf))


class _PulsedHistories:
    """A fixed set of histories, whose clicks fall in and after the pulses and whole periods apart."""

    def __init__(self, experiment: Experiment, waits: Floats) -> None:
        self._experiment, self._period = experiment, experiment.likely_period
        timing = experiment.timing(experiment.reference)
        at, width = timing.at[0] - timing.at[0, 0], timing.width[0]
        lags = np.geomspace(min(waits[0], 0.01 * self._period), 0.7 * self._period, 9)
        phases = [at[:, None] + width[:, None] * [-0.21, 0.13, 0.47, 0.83], (at + width)[:, None] + lags]
        self._phases = np.unique((np.hstack(phases) + 1e-3 * lags[0]) % self._period)
        self._cycles = np.clip(waits / self._period, 0, 1e9).astype(int)

    def rates(self, points: Floats) -> Jet:
        """Each detector's rate along each history, relative to its largest at the first point; (K, many)."""
        timings = [self._experiment.timing(point) for point in points]
        marks = [timing.at[0, 0] + self._phases for timing in timings]
        pairs = list(zip(timings, marks, strict=True))
        onward = np.array([maps_between(t, t.whole[0], self._period, at, fineness=4) for t, at in pairs])
        clicks = np.array([np.tensordot(t.weights(at, self._period)[0], t.clicks[0], 1) for t, at in pairs])
        products = np.array([running_products(maps) for maps in onward])
        into, cycle = products[:, :-1], products[:, -1]
        steady = np.array(list(map(periodic_state, cycle, timings)))
        powers = [np.linalg.matrix_power(cycle, count) for count in self._cycles]
        readers, count, found = timings[0].trace @ clicks, len(self._phases), []
        floor = RESOLUTION * np.abs(readers[0]).max(axis=(0, 2))
        largest = np.abs(readers[0] @ into[0] @ steady[0]).max(axis=0)
        largest = np.where(largest > floor, largest, np.inf)
        random = np.random.default_rng(0)
        for _ in range(_HISTORIES):
            state, phase = steady[..., None], 0
            for _ in range(_CLICKS):
                for _ in range(random.integers(1, count + 1)):
                    state, phase = onward[:, phase] @ state, (phase + 1) % count
                    if phase == 0:
                        state = powers[random.integers(_WAITS)] @ state
                        state /= (timings[0].trace @ state)[..., None]
                rates = (readers[:, phase] @ state)[..., 0]
                found.append(rates / largest)
                detector = random.integers(len(largest))
                if found[-1][0, detector] > 1e-2:
                    state = clicks[:, phase, detector] @ state / rates[:, detector, None, None]
        return np.hstack(found)


class _Histories:
    """A fixed set of histories. Each wait is exponential, so its propagator is a resolvent."""

    def __init__(self, experiment: Experiment, waits: Floats, size: int) -> None:
        self._waits, self._given = waits, experiment.record.times == "given"
        # With several detectors, one sees what happens while another is blind. For a large state the
        # exponential would take too long, and it can only make a parameter faint, never invisible.
        counts = len(experiment.detectors) == 1 and size <= 256
        dead = experiment.detectors[0].dead_time if counts else 0.0
        self._dead = dead / experiment.seconds_per_unit

    def rates(self, maps: Generators) -> Jet:
        """Each detector's rate, relative to its largest, along each history; (1 + P, many)."""
        whole = maps.silent + maps.clicks.sum(axis=2)
        identity = jets.constant(np.eye(len(maps.trace)))
        # Longer times than these drown in rounding error.
        shortest = 1 / max(np.abs(whole[0, 0]).max(), 1e-100)
        waits, dead = np.minimum(self._waits, shortest / RESOLUTION), min(self._dead, 1e9 * shortest)
        inverses = [np.linalg.inv(identity[0, 0] - wait * whole[0, 0]) for wait in waits]
        recovery = jets.matrix_function("exp", whole * dead) if dead else identity
        readers = maps.trace @ maps.clicks
        floor = RESOLUTION * np.abs(readers[0, 0]).max(axis=1, keepdims=True)
        states = np.repeat(maps.initial[..., None], _HISTORIES, axis=-1)
        random, found = np.random.default_rng(0), []
        for _ in range(_CLICKS):
            choices = random.permutation(_HISTORIES) % _WAITS
            for index, (wait, inverse) in enumerate(zip(waits, inverses, strict=True)):
                moved = inverse @ states[..., choices == index]
                moved[:, 1:] += wait * inverse @ (whole[:, 1:] @ moved[:, :1])
                states[..., choices == index] = moved
            rates = jets.matmul(readers, states)
            seen = jets.divide(rates, rates.sum(axis=2, keepdims=True)) if self._given else rates
            largest = seen[0, 0].max(axis=1, keepdims=True)
            found.append(seen[0] / np.where(largest > floor, largest, np.inf))
            choices = random.integers(len(floor), size=_HISTORIES)
            for index, relative in enumerate(found[-1][0]):
                chosen = (choices == index) & (relative > 1e-3)
                clicked = jets.matmul(maps.clicks[:, :, index], states[..., chosen])
                clicked = jets.divide(clicked, rates[:, :, index : index + 1, chosen])
                states[..., chosen] = jets.matmul(recovery, clicked)
        return np.concatenate(found, axis=1).reshape(maps.initial.shape[1], -1)
