"""The maxima of the likelihood, wherever in the ranges they lie. The reference values play no part.

Many starts descend on the histogram of the waits, where a step is cheap, and Newton's method polishes the
best few on the exact likelihood. Where the histogram does not settle the matter, a grid on a sample of the
record gives further starts, which climb on ever larger samples. Starts are added until several agree on the
best maximum. Probes around the winner then look past any poles of tr ξ that fence it in.
"""

from collections.abc import Iterable

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.errors.uncertainty import assess, is_smooth
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem, lattice
from streamest.estimate.likelihood.warp import Warp
from streamest.estimate.search.climbing import HOPELESS, Climber, climb, climbers_from, contenders, ranked
from streamest.estimate.search.scouts import Find, Scouts
from streamest.estimate.search.survey import survey_range
from streamest.estimate.search.waits import WaitHistogram
from streamest.filter.bank import State
from streamest.filter.banks import make_bank

__all__ = ["HOPELESS", "Peaks", "climb", "contenders", "find_peaks", "ranked"]

# So many starts must reach the best maximum, or one within _SAME of its height; _ALIKE on the histogram.
_AGREEING, _SAME, _ALIKE = 3, 0.5, 1.0
_SCOUTING_ROUNDS, _CLIMBING_ROUNDS = 4, 3
_FIRST_SAMPLE, _GROWTH = 2048, 8


class Peaks(list[Expansion]):
    """Maxima, the best first.

    Attributes:
        doubt: why the search cannot vouch that the first is the highest, and what to change; or None.
        wide: the wide bank's state after the record, if the search ran it.
    """

    def __init__(
        self, peaks: Iterable[Expansion], doubt: str | None = None, wide: State | None = None
    ) -> None:
        super().__init__(peaks)
        self.doubt, self.wide = doubt, wide


def find_peaks(whole: Likelihood) -> Peaks:
    """The maxima that the record leaves in the running, the best first."""
    problem, size = whole.problem, len(whole.problem.names)
    if problem.modes.experiment.timed:
        from streamest.estimate.search.timed import timed_peaks

        return Peaks(*timed_peaks(whole))
    wide, tops = survey_range(whole)
    climbers, tried, settled = (climbers_from(whole, tops), len(tops), True) if tops else _explore(whole)
    peaks = contenders([climber.here for climber in climbers])
    polished = [peak for peak in peaks if any(c.here is peak and c.polished for c in climbers)]
    rough = [peak for peak in peaks if peak not in polished]
    if size > 2 and assess(problem, peaks[0]).undetermined.any():
        # The others are most likely points of the same ridge, and dear to polish.
        polished, rough = polished + [p for p in rough if p is not peaks[0]], rough[: peaks[0] in rough]
    peaks = contenders(polished + climb(whole, [peak.theta for peak in rough]))
    peaks = contenders(peaks + climb(whole, _mirror_images(whole, peaks)))
    for _ in range(20):
        best = peaks[0]
        # In a short record, poles may lie so far apart that the likelihood looks smooth between two.
        if len(whole.record) * problem.cost > 2 * _FIRST_SAMPLE * _GROWTH and is_smooth(whole, best):
            break
        peaks = contenders(peaks + climb(whole, _probe(whole, best)))
        if peaks[0].value < best.value + 1e-3:
            break
    if settled:
        return Peaks(peaks, None, wide)
    return Peaks(
        peaks,
        f"only {_agreeing(problem, climbers)} of {tried} starts of the search reached this maximum, so a "
        "higher one may lie elsewhere. Narrow the ranges to what the set-up allows, or fix a parameter.",
        wide,
    )


def _explore(whole: Likelihood) -> tuple[list[Climber], int, bool]:
    """Climbers on the whole record, how many starts were tried, and whether enough of them agree."""
    problem, size = whole.problem, len(whole.problem.names)
    climbers: list[Climber] = []
    tried, spare = 0, np.empty((0, size))
    # With few parameters and few clicks, a grid sees the whole record and costs less than the histogram.
    grid_first = size <= 2 and len(whole.record) <= 2 * _FIRST_SAMPLE and problem.cost <= 16
    for attempt in range(_CLIMBING_ROUNDS):
        if attempt == grid_first and (histogram := WaitHistogram.of(whole)) is not None:
            found, count, settled, spare = _from_histogram(whole, Scouts(problem, histogram))
            climbers, tried = climbers + found, tried + count
            if settled:
                return climbers, tried, True
        found, count = _from_grid(whole, attempt, spare[attempt::_CLIMBING_ROUNDS])
        climbers, tried = climbers + found, tried + count
        if _agreeing(problem, climbers) >= _AGREEING:
            return climbers, tried, True
    return climbers, tried, False


def _agreeing(problem: Problem, climbers: list[Climber]) -> int:
    """The starts that ended as high as the best, or so near it that only poles of tr ξ lie between."""
    best = max((climber.here for climber in climbers), key=lambda peak: peak.value)
    near = 0.02 * problem.scale(best.theta)
    return sum(
        climber.starts
        for climber in climbers
        if climber.here.value > best.value - _SAME or (np.abs(climber.here.theta - best.theta) < near).all()
    )


def _from_histogram(whole: Likelihood, scouts: Scouts) -> tuple[list[Climber], int, bool, Floats]:
    """Climbers on the whole record; the starts tried; whether that settles it; and starts for if not."""
    problem, size = whole.problem, len(whole.problem.names)
    finds: list[Find] = []
    # A large state or many detectors make each start dear.
    thrift, tried, margin = max(1.0, (problem.cost / 64) ** 0.5, scouts.cells / 2000), 0, HOPELESS
    for attempt in range(_SCOUTING_ROUNDS):
        count = max(_AGREEING + 1, int((6 * size if size <= 2 else 16 * size) * (1 + attempt) / thrift))
        places = _spread(problem, count * (4 if thrift > 2 else 8), attempt)
        starts = _chosen(places, scouts.costs(Warp(problem).theta(places)), count)
        if attempt:
            starts[-(count // 3) :] = _varied(problem, finds, places[:: len(places) // count][: count // 3])
        finds, tried = scouts.descend(Warp(problem).theta(starts), finds), tried + count
        # A histogram that the model misses ranks its maxima only roughly.
        margin = HOPELESS + (misfit := scouts.misfit(finds[0].theta)) / 2
        agreeing = sum(find.starts for find in finds if find.cost < finds[0].cost + _ALIKE)
        # Where most starts end elsewhere, a narrow basin may have been missed by all.
        if agreeing >= _AGREEING and (attempt or (agreeing >= tried / 4 and not misfit)):
            break
    hopeful = [find for find in finds if find.cost < finds[0].cost + margin][:64]
    spare = np.array([find.theta for find in finds[: 12 * _CLIMBING_ROUNDS]])
    sharp = scouts.is_sharp(finds[0].theta)
    gain = 0.0
    if len(hopeful) > 1:
        values = np.nan_to_num(whole.values(np.array([find.theta for find in hopeful])), nan=-np.inf)
        order = np.argsort(-values, kind="stable")[:6]
        # The starts that the histogram cannot tell from its best stand or fall with the first of them.
        level = [k for k, find in enumerate(hopeful) if find.cost < finds[0].cost + _ALIKE]
        gain = float(np.ptp(values[level]))
        hopeful = [hopeful[k] for k in order if values[k] > values.max() - 2 * margin]
    thetas, counts = [find.theta for find in hopeful], [find.starts for find in hopeful]
    climbers = climbers_from(whole, thetas, len(hopeful) > 2, None, counts)
    best = max((climber.here for climber in climbers), key=lambda peak: peak.value)
    # The exact likelihood may know what the histogram does not: then its maximum is not the histogram's.
    stays = scouts.costs(best.theta[None])[0] < finds[0].cost + 10 + 2 * size
    gain = max(gain, best.value - max(climber.first for climber in climbers))
    reached = _agreeing(problem, climbers)
    agreed = reached >= _AGREEING or (agreeing >= _AGREEING and gain < 3 + size)
    if size <= 2 and sharp and agreed and problem.cost > 16:
        return climbers, tried, True, spare
    # Where the histogram leaves a direction open, starts from all along it must meet.
    complete = sharp or gain < 3 + size or (len(thetas) > _AGREEING and reached == sum(counts))
    return climbers, tried, agreed and stays and not misfit and complete, spare


def _from_grid(whole: Likelihood, attempt: int, spare: Floats) -> tuple[list[Climber], int]:
    """Climbers on the whole record, from a grid and from spare starts; and how many set out."""
    problem, size = whole.problem, len(whole.problem.names)
    places, grid = problem.places, problem.grid
    if attempt:
        places = _spread(problem, len(places), _SCOUTING_ROUNDS + attempt)
        grid = make_bank(problem.modes, Warp(problem).theta(places), False, whole.threads)
    climbers: list[Climber] = []
    hopeful, tried = np.arange(len(places)), 0
    count = _FIRST_SAMPLE * (1 if size <= 2 else 2 << attempt)
    while True:
        last = 2 * count >= len(whole.record)
        sample = whole if last else whole.sample(count)
        starts, counts = [c.here.theta for c in climbers], [c.starts for c in climbers]
        if not climbers or count <= _FIRST_SAMPLE * _GROWTH or not _is_sharp(problem, climbers[0].here):
            bank = make_bank(problem.modes, grid.theta[hopeful], False, whole.threads) if climbers else grid
            values = np.full(len(places), -np.inf)
            values[hopeful] = np.nan_to_num(sample.run(bank).log_likelihood, nan=-np.inf)
            chosen = _summits(places, values)[: 3 if climbers else min(6 + 2 * size, 20)]
            if size <= 2 and not climbers:
                # If the grid resolves the best hill, its best points all lie on it.
                chosen = list(dict.fromkeys([*chosen, *np.argsort(-values, kind="stable")[: _AGREEING + 1]]))
            fresh = list(grid.theta[chosen])
            if not climbers:
                fresh += list(spare)
                tried = len(fresh)
            # A start that has been tried on a smaller sample is no further witness.
            starts, counts = starts + fresh, counts + [0 if climbers else 1] * len(fresh)
            hopeful = np.argsort(-values, kind="stable")[: max(16, len(hopeful) // _GROWTH)]
        climbers = _leading(climbers_from(sample, starts, not last or len(starts) > 1, None, counts))
        if last:
            return climbers, tried
        count *= _GROWTH


def _leading(climbers: list[Climber]) -> list[Climber]:
    """Those among the contenders. On a ridge, the best stands for those of its height that are left out."""
    by_peak = {climber.here: climber for climber in climbers}
    kept = [by_peak.pop(peak) for peak in contenders(list(by_peak))]
    kept[0].starts += sum(c.starts for c in by_peak.values() if c.here.value > kept[0].here.value - _SAME)
    return kept


def _spread(problem: Problem, count: int, attempt: int) -> Floats:
    """Warped places all over the ranges, half evenly and half by decades; other ones for each attempt."""
    size = len(problem.names)
    cube = (lattice(count, size) + attempt * np.random.default_rng(0).random(size)) % 1
    return Warp(problem).place(problem.spanned(cube))


def _chosen(places: Floats, costs: Floats, count: int) -> Floats:
    """Those that beat their neighbours, then the cheapest of the rest."""
    summits = _summits(places / np.ptp(places, axis=0), -costs)[: count // 2]
    return places[list(dict.fromkeys([*summits, *np.argsort(costs, kind="stable")]))[:count]]


def _varied(problem: Problem, finds: list[Find], others: Floats) -> Floats:
    """Places near the best finds, each with one parameter from another place: basins come in families."""
    warp, random = Warp(problem), np.random.default_rng(len(finds))
    parents = warp.place(np.array([finds[k % min(len(finds), 6)].theta for k in range(len(others))]))
    swapped = np.eye(others.shape[1], dtype=bool)[random.integers(others.shape[1], size=len(others))]
    return np.where(swapped, others, parents + random.normal(0, 0.3, others.shape))


def _is_sharp(problem: Problem, peak: Expansion) -> bool:
    spread = assess(problem, peak)
    return bool((spread.errors < 0.2 * problem.scale(peak.theta)).all() and not spread.on_limit.any())


def _summits(places: Floats, values: Floats) -> list[int]:
    """The grid points that top their neighbours, the highest first."""
    best = np.argsort(-values, kind="stable")[:256]
    best = best[: max(1, np.isfinite(values).sum())]
    distances = (places**2).sum(axis=1) - 2 * places[best] @ places.T
    count = min(2 * places.shape[1] + 1, len(places) - 1)
    neighbours = np.argpartition(distances, count, axis=1)[:, :count]
    return list(best[values[best] >= values[neighbours].max(axis=1)])


def _mirror_images(whole: Likelihood, peaks: list[Expansion]) -> list[Floats]:
    """The best point with the sign of one parameter changed, or of all, if that has a chance."""
    problem, theta = whole.problem, peaks[0].theta
    signed = (problem.low <= -theta) & (-theta <= problem.high) & (theta != 0)
    flips = [*np.eye(len(theta), dtype=bool)[signed], *([signed] if signed.sum() > 1 else [])]
    images = [np.where(flip, -theta, theta) for flip in flips]
    if not (images := [image for image in images if all(peak.distance(image) > 0.3 for peak in peaks)]):
        return []
    return list(np.array(images)[whole.values(np.array(images)) > peaks[0].value - 2 * HOPELESS])


def _probe(likelihood: Likelihood, peak: Expansion) -> list[Floats]:
    """Points along the axes of the error ellipsoid where the likelihood rises again."""
    problem, size = likelihood.problem, len(peak.theta)
    reach = np.geomspace(1, 30, 8) if size < 3 else np.geomspace(1.5, 25, 4)
    spread = assess(problem, peak)
    axes = spread.axes
    if size < 3 and spread.undetermined.any():
        # Poles closer than the Hessian's step leave no ellipsoid to go by.
        axes = np.vstack([axes, *(np.diag(share * problem.scale(peak.theta)) for share in (1e-5, 5e-4))])
    points = problem.clip(peak.theta + np.concatenate([axes, -axes])[:, None] * reach[:, None])
    values = likelihood.values(points.reshape(-1, size)).reshape(len(points), -1)
    inner = np.column_stack([np.full(len(points), peak.value), values[:, :-1]])
    outer = np.column_stack([values[:, 1:], np.full(len(points), -np.inf)])
    rising = (values > inner + 1e-3) & (values >= outer) & (values > peak.value - 8)
    return list(points[rising][np.argsort(-values[rising], kind="stable")[:4]])
