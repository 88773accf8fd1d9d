"""What real detectors and a time tagger make of arrivals. All times are in ticks.

tag = true time + delay + error. After a click, a detector with a dead time is blind until true time + error +
dead time, and then has the extra rate chance/time · exp(−(t − wake)/time) until its next click. A click whose
tag falls within the shared dead time is lost without trace, as in the likelihood.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.jit import kernel
from streamest.propagation.jitter import bins_of
from streamest.propagation.timing import FWHM, Timing
from streamest.simulation.random import RandomStream, stream_of, uniform

Hits = NDArray[np.int32]

# No draw from 53 random bits lies further out: in standard deviations, and in means of an exponential.
_GAUSSIAN_REACH, _EXPONENTIAL_REACH = 9, 37
_NEVER = -(2**62)


class _Jitter(NamedTuple):
    """Each detector's error; (D,). Its histogram, if it has one, is rows first[d] to first[d + 1]."""

    sigma: Floats
    tail: Floats
    tail_fraction: Floats
    first: Integers
    edges: Floats
    cumulative: Floats


class _Response(NamedTuple):
    """(D,) but for `shared`. A jittering detector rounds to the nearest tick, and the others round down."""

    delay: Floats
    rounding: Floats
    dead: Floats
    chance: Floats
    fade: Floats
    shared: int


class Detectors:
    """One record's detectors. Their times count from an origin that moves along the record."""

    def __init__(self, timing: Timing, tick: float, random: np.random.Generator) -> None:
        self._streams, self._jitter = random.spawn(2), _jitter(timing, tick)
        jitter, count = self._jitter, len(timing.dead_time)
        blur = _GAUSSIAN_REACH * jitter.sigma + _EXPONENTIAL_REACH * jitter.tail * (jitter.tail_fraction > 0)
        jitters = (blur > 0) | (np.diff(jitter.first) > 0)
        delay = timing.delay[0] / tick
        self._response = _Response(
            np.where(jitters, delay, np.rint(delay)),
            jitters / 2,
            timing.dead_time / tick,
            timing.afterpulse_chance[0],
            timing.afterpulse_time[0] / tick,
            _whole_ticks(timing.shared_dead_time / tick),
        )
        self._reach = math.ceil(max(blur.max(), np.abs(jitter.edges).max(initial=0))) + 2
        # When each detector wakes; its next afterpulse; and the error of that one.
        self._memory = np.array([[-np.inf], [np.inf], [0.0]]).repeat(count, axis=1)
        # The first tag that each detector, and then the tagger, may give.
        self._earliest = np.full(count + 1, _NEVER, np.int64)
        self._origin, self._times, self._errors = 0, np.empty(0), np.empty(0)
        self._detectors: Hits = np.empty(0, np.int32)

    def detect(
        self, ticks: Integers, fractions: Floats, detectors: Hits, end: int | None
    ) -> tuple[Integers, Hits, int]:
        """Take the next arrivals, which are the last if the tick `end` is given.

        Returns tags and their detectors, nearly in order, and a tag before which no more will come.
        """
        response, (blurs, random) = self._response, map(stream_of, self._streams)
        origin = int(ticks[0]) if len(ticks) else self._origin
        shift, self._origin = origin - self._origin, origin
        self._memory[:2] -= shift
        times, errors = (ticks - origin) + fractions, _errors(self._jitter, detectors, blurs)
        reached = float(times.max(initial=0))
        # A detector that is never blind meets the tagger in the order of its tags.
        unblinded = response.dead[detectors] == 0
        times, errors = times + errors * unblinded, errors * ~unblinded
        times, errors = np.append(self._times - shift, times), np.append(self._errors, errors)
        detectors = np.append(self._detectors, detectors)
        order = np.lexsort((times, detectors))
        times, errors, detectors = times[order], errors[order], detectors[order]
        bounds = np.searchsorted(detectors, np.arange(len(response.dead) + 1))
        heads = bounds[:-1].copy()
        horizon = reached + response.delay.min() - self._reach
        limits = (horizon, np.inf) if end is None else (np.inf, float(end - origin))
        tags, clicked = _detect(
            response,
            self._jitter,
            self._memory,
            self._earliest,
            times,
            errors,
            heads,
            bounds[1:],
            origin,
            limits[0],
            limits[1],
            random,
        )
        left = np.arange(len(times)) >= heads[detectors]
        self._times, self._errors, self._detectors = times[left], errors[left], detectors[left]
        return tags, clicked, origin + math.floor(horizon) - 2 * self._reach


def _whole_ticks(ticks: float) -> int:
    """Rounded up; but a time of whole ticks must not gain one from the rounding of its quotient."""
    return math.ceil(ticks * (1 - 1e-14))


def _jitter(timing: Timing, tick: float) -> _Jitter:
    bins = [bins_of(histogram) if histogram else (np.empty(0), np.empty(0)) for histogram in timing.measured]
    edges, cumulative = zip(*bins, strict=True)
    first = np.cumsum([0, *map(len, edges)])
    sigma, tail = timing.fwhm[0] / FWHM / tick, timing.tail[0] / tick
    return _Jitter(
        sigma, tail, timing.tail_fraction[0], first, np.hstack(edges) / tick, np.hstack(cumulative)
    )


@kernel()
def _error(jitter: _Jitter, d: int, random: RandomStream) -> float:
    low, high = jitter.first[d], jitter.first[d + 1] - 1
    if high > low:
        share = uniform(random)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if jitter.cumulative[middle] <= share else (low, middle)
        return float(jitter.edges[low] + uniform(random) * (jitter.edges[high] - jitter.edges[low]))
    error = 0.0
    if jitter.sigma[d]:
        radius = math.sqrt(-2 * math.log(1 - uniform(random)))
        error = jitter.sigma[d] * radius * math.cos(2 * math.pi * uniform(random))
    if jitter.tail_fraction[d] and uniform(random) < jitter.tail_fraction[d]:
        error -= jitter.tail[d] * math.log(1 - uniform(random))
    return error


@kernel()
def _errors(jitter: _Jitter, detectors: Hits, random: RandomStream) -> Floats:
    errors = np.empty(len(detectors))
    for index in range(len(detectors)):
        errors[index] = _error(jitter, detectors[index], random)
    return errors


@kernel()
def _detect(
    response: _Response,
    jitter: _Jitter,
    memory: Floats,
    earliest: Integers,
    times: Floats,
    errors: Floats,
    heads: Integers,
    stops: Integers,
    origin: int,
    horizon: float,
    end: float,
    random: RandomStream,
) -> tuple[Integers, Hits]:
    """Of each detector's next click, take the one with the first tag, until that passes `horizon`.

    Detector d's arrivals are rows heads[d] to stops[d] of `times` and `errors`, in order.
    """
    wake, afterpulse, afterpulse_error = memory[0], memory[1], memory[2]
    tags, clicked, count = np.empty(len(times) + 8, np.int64), np.empty(len(times) + 8, np.int32), 0
    while True:
        d, first, true, error, real = -1, horizon, 0.0, 0.0, False
        for other in range(len(heads)):
            while heads[other] < stops[other] and times[heads[other]] < wake[other]:
                heads[other] += 1
            head = heads[other]
            arrives = head < stops[other] and times[head] <= afterpulse[other]
            time, miss = (
                (times[head], errors[head]) if arrives else (afterpulse[other], afterpulse_error[other])
            )
            if time + miss + response.delay[other] < first and (arrives or time < end):
                d, first, true, error, real = other, time + miss + response.delay[other], time, miss, arrives
        if d < 0:
            return tags[:count], clicked[:count]
        heads[d] += real
        tag = max(origin + math.floor(first + response.rounding[d]), earliest[d])
        recorded = tag >= earliest[-1]
        if recorded:
            if count == len(tags):
                tags, clicked = np.concatenate((tags, tags)), np.concatenate((clicked, clicked))
            tags[count], clicked[count] = tag, d
            count += 1
            if response.shared:
                earliest[-1] = tag + response.shared
            if response.dead[d]:
                wake[d] = true + max(error + response.dead[d], 0.0)
                if not response.rounding[d]:
                    earliest[d] = tag + math.ceil(response.dead[d] * (1 - 1e-14))
        if response.chance[d] and (recorded or not real):
            # The afterpulse rate has this much left of its integral: all of it, unless one was just lost.
            since = max(true, wake[d])
            left = response.chance[d] * math.exp((wake[d] - since) / response.fade[d])
            needed = -math.log(1 - uniform(random))
            afterpulse[d] = np.inf
            if needed < left:
                afterpulse[d] = since - response.fade[d] * math.log(1 - needed / left)
                afterpulse_error[d] = _error(jitter, d, random)
