"""The maxima of a timed likelihood, from wide ranges.

Starts race on the first thousand events, with rough integrals and at first with the widest jitter, which
smooths the likelihood in the pulse's time and the delays. The leaders climb on ever longer beginnings of
the record. At each length, the parameters that the last one left open are scanned across their ranges for
other summits. Newton's method on the exact likelihood takes the last step.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.estimate.errors.uncertainty import assess
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, ascend
from streamest.estimate.likelihood.problem import Problem, lattice
from streamest.estimate.likelihood.warp import Warp
from streamest.estimate.search.climbing import HOPELESS, climb, contenders
from streamest.estimate.search.scoring import Ascent, is_rough, merged
from streamest.threads import run_together

_FIRST, _GROWTH, _ROUNDS, _LEADERS, _SCANNED = 1024, 8, 3, 4, 24
# Starts that end within this of the best agree with it.
_SAME = 1.0
# A point that is this far below the best is the truth in fewer than one record in 10⁵.
_SHALLOW = 12.0
# A place that is this far below, like both its neighbours, is not looked at again.
_LOST = 50.0
# A running estimator searches the same beginnings for every report.
_Kept = tuple[list[tuple[Expansion, int]], Mask]
_REMEMBERED: "WeakKeyDictionary[Problem, dict[bytes, _Kept]]" = WeakKeyDictionary()


def timed_peaks(whole: Likelihood) -> tuple[list[Expansion], str | None]:
    """The maxima, the best first; and why the first may not be the highest, if there is a doubt."""
    leaders: list[Ascent] = []
    size = len(whole.problem.names)
    count, open_ = _FIRST, np.ones((size, _SCANNED * (4 if size < 3 else 1)), bool)
    while 2 * count < len(whole.record):
        beginning = Likelihood(whole.problem, whole.record[:count], whole.threads)
        leaders, open_ = _remembered(beginning, leaders, open_)
        count *= _GROWTH
    leaders, _ = _level(whole, leaders, open_)
    peaks = contenders([_polished(whole, leader.here) for leader in leaders if _is_near(leader, leaders, 10)])
    if _agreeing(leaders) > 1:
        return peaks, None
    return peaks, (
        "only one start of the search reached this maximum, so a higher one may lie elsewhere in the ranges. "
        "Narrow the ranges to what the set-up allows, or fix a parameter."
    )


def _remembered(sample: Likelihood, leaders: list[Ascent], open_: Mask) -> tuple[list[Ascent], Mask]:
    known, key = (
        _REMEMBERED.setdefault(sample.problem, {}),
        hashlib.sha256(sample.record[:].rows().data).digest(),
    )
    if (found := known.get(key)) is None:
        leaders, open_ = _level(sample, leaders, open_)
        found = [(leader.here, leader.starts) for leader in leaders], open_
        if len(known) >= 32:
            known.clear()
        known[key] = found
    return [Ascent(sample, here, starts) for here, starts in found[0]], found[1]


def _level(sample: Likelihood, leaders: list[Ascent], open_: Mask) -> tuple[list[Ascent], Mask]:
    """The leaders on a record and the places that it leaves open, from those of a beginning of it.

    The places are evenly spaced along each parameter's range; (P, places).
    """
    if leaders:
        leaders = _climbed(sample, [(leader.here.theta, leader.starts) for leader in leaders])
    else:
        for attempt in range(_ROUNDS):
            leaders = _leading(leaders + _race(sample, attempt))
            if _agreeing(leaders) > 1:
                break
    for _ in range(4):
        best = leaders[0]
        starts, shallow = _other_summits(sample, best.here, open_)
        leaders = _leading(leaders + _climbed(sample, [(theta, 0) for theta in starts], best.here.value))
        if leaders[0].here.value < best.here.value + _SAME:
            break
        # The scan has led on from where those starts stopped, and will now be made from there.
        leaders[0].starts, best.starts = leaders[0].starts + best.starts, 0
    return leaders, shallow | _open_parameters(sample.problem, leaders[0].here)[:, None]


def _race(sample: Likelihood, attempt: int) -> list[Ascent]:
    problem, size = sample.problem, len(sample.problem.names)
    count = (6 + size) * (1 + attempt)
    cube = (lattice(count, size) + attempt * np.random.default_rng(0).random(size)) % 1
    warp, widens = Warp(problem), _widen_jitter(problem)
    # The very ends of the ranges are the slowest to integrate.
    cube = np.where(widens, 0.6 + 0.3 * cube, 0.05 + 0.9 * cube)
    starts = warp.theta(warp.low + cube * (warp.high - warp.low))
    lane = replace(sample, threads=1)
    racers = _each(sample, lambda theta: Ascent.at(lane, theta).climb(4, 0.05), list(starts))
    for steps, kept in ((5, count // 2), (40, max(_LEADERS, count // 3))):
        racers = _each(sample, partial(Ascent.climb, steps=steps, tolerance=0.03), merged(racers)[:kept])
    return racers


def _each(sample: Likelihood, job: Callable[..., Ascent], items: list[Floats] | list[Ascent]) -> list[Ascent]:
    return run_together([partial(job, item) for item in items], sample.threads)


def _climbed(sample: Likelihood, starts: list[tuple[Floats, int]], to_beat: float = -np.inf) -> list[Ascent]:
    """From points, each with the number of starts that it stands for. One that falls far behind stops."""
    ascents: list[Ascent] = []
    for theta, count in starts:
        ascent = Ascent.at(sample, theta, count)
        for _ in range(10):
            before = ascent.here.value
            ascent.climb(3, 0.03, trusting=not is_rough(sample))
            promise = 5 * max(ascent.gain, ascent.here.value - before)
            if not ascent.gain > 0.03 or ascent.here.value + promise < to_beat - HOPELESS:
                break
            if any(other.here.distance(ascent.here.theta) < 1 for other in ascents):
                break
        ascents.append(ascent)
        to_beat = max(to_beat, ascent.here.value)
    return _leading(ascents)


def _leading(ascents: list[Ascent]) -> list[Ascent]:
    """On a ridge, the best stands for those of its height that are left out."""
    kept = merged(ascents)
    for ascent in kept[_LEADERS:]:
        kept[0].starts += ascent.starts * _is_near(ascent, kept, _SAME)
    return [ascent for ascent in kept[:_LEADERS] if _is_near(ascent, kept, HOPELESS)]


def _is_near(ascent: Ascent, leaders: list[Ascent], fall: float) -> bool:
    return ascent.here.value >= leaders[0].here.value - fall


def _agreeing(leaders: list[Ascent]) -> int:
    return sum(leader.starts for leader in leaders if _is_near(leader, leaders, _SAME))


def _widen_jitter(problem: Problem) -> Mask:
    """The parameters that a jitter's width rises with."""
    middle = (problem.low + problem.high) / 2
    widths = problem.modes.experiment.timing(np.vstack([middle, middle + np.diag(problem.width) / 4])).fwhm
    return np.asarray((widths[1:] > widths[0]).any(axis=1))


def _open_parameters(problem: Problem, here: Expansion) -> Mask:
    return np.asarray(~(assess(problem, here).errors < 0.25 * problem.fine_scale(here.theta)))


def _other_summits(sample: Likelihood, best: Expansion, open_: Mask) -> tuple[list[Floats], Mask]:
    """Hopeful points on lines through the best along the open parameters, and on a lattice across them.

    Also the places on those lines along which ℓ stays high far from the best: more clicks may raise a summit.
    """
    problem, warp, (size, count) = sample.problem, Warp(sample.problem), open_.shape
    axes, shallow = np.flatnonzero(open_.any(axis=1) & ~_widen_jitter(problem)), np.zeros_like(open_)
    if not len(axes):
        return [], shallow
    lines = np.tile(best.theta, (len(axes), count, 1))
    evenly = problem.spanned(np.tile((np.arange(count)[:, None] + 0.5) / count, size))
    for line, p in zip(lines, axes, strict=True):
        line[:, p] = evenly[:, p]
    across = np.tile(best.theta, (count * (1 < len(axes) < size), 1))
    if len(across):
        across[:, axes] = warp.theta(warp.low + lattice(count, size) * (warp.high - warp.low))[:, axes]
    points = np.vstack([*lines, across])
    wanted, values = (
        np.flatnonzero(np.append(open_[axes], [True] * len(across))),
        np.full(len(points), -np.inf),
    )
    for k in range(0, len(wanted), 32):
        values[wanted[k : k + 32]] = _values(sample, points[wanted[k : k + 32]])
    found, reach = [], 0.3 * problem.fine_scale(best.theta)
    for k, (line, p) in enumerate(zip(lines, axes, strict=True)):
        place = int(np.searchsorted(line[:, p], best.theta[p]))
        heights = np.insert(values[k * count : (k + 1) * count], place, best.value)
        fall = best.value - values[k * count : (k + 1) * count]
        far = np.abs(line[:, p] - best.theta[p]) > reach[p]
        if (far & (fall < _SHALLOW)).any():
            shallow[p] = np.convolve(fall < _LOST, np.ones(3), "same") > 0
        around = np.pad(heights, 1, constant_values=-np.inf)
        summits = (heights > np.minimum(around[:-2], around[2:]) + 0.1) & (
            heights >= np.maximum(around[:-2], around[2:])
        )
        found += (k * count + np.flatnonzero(np.delete(summits, place))).tolist()
    found += [k for k in range(len(points) - len(across), len(points)) if values[k] > best.value - 2]
    hopeful = sorted((k for k in found if values[k] > best.value - HOPELESS), key=lambda k: -values[k])
    return list(points[hopeful[:3]]), shallow


def _values(sample: Likelihood, points: Floats) -> Floats:
    return np.nan_to_num(sample.values(points, "rough" if is_rough(sample) else "full"), nan=-np.inf)


def _polished(whole: Likelihood, rough: Expansion) -> Expansion:
    """The exact maximum near a rough one. Where the last step hardly changes the Hessian, one will do."""
    problem, theta = whole.problem, rough.theta
    # Where no combination of parameters is nearly open, a slight error in their correlations does no harm.
    lean = rough.is_firm and problem.is_dear(len(whole.record))
    [here] = whole.expand([theta], care="lean" if lean else "full")
    for _ in range(4):
        target, scale = ascend(problem, here, 0.3), problem.fine_scale(here.theta)
        if not (np.abs(target - theta) < 0.02 * scale).all() or not here.at(target) >= here.value:
            break
        # A step of d leaves an error of about d² / scale.
        if here.distance(target) * np.abs((target - here.theta) / scale).max() < 2e-3:
            return here.moved(target)
        values, gradients = whole.slopes(target[None])
        here = Expansion(target, float(values[0]), gradients[0], here.information)
    return climb(whole, [here.theta])[0]
