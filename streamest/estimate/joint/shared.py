"""The likelihood of the shared parameters, with every local one at its best, and the search on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.errors.uncertainty import assess
from streamest.estimate.joint.file import JointFile, Outline
from streamest.estimate.joint.group import Best
from streamest.estimate.joint.hosts import Hosts
from streamest.estimate.joint.probing import probed
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem, lattice
from streamest.estimate.search import climb, contenders

# A file's number, and that of a group in it.
Key = tuple[int, int]
Item = TypeVar("Item")

# The search begins on this many groups, and on so many events of each.
_GROUPS, _EVENTS = 6, 1 << 14
_REMEMBERED = 256


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One point: the sum over the groups with the prior, and each group's share."""

    total: Expansion
    groups: dict[Key, Best]


class SharedLikelihood:
    """max_φ ℓ(θ, φ) of some groups, plus the priors. It answers as a `Likelihood` does.

    Each group's climb starts from where the nearest point evaluated so far predicts its maximum.
    """

    def __init__(
        self, whole: Problem, hosts: Hosts, labels: dict[Key, np.ndarray], events: int | None = None
    ) -> None:
        self.columns = [p for p, item in enumerate(whole.modes.experiment.free) if item.per is None]
        self.problem: Box = whole.part(self.columns)
        precision = whole.prior.information[np.ix_(self.columns, self.columns)]
        self.prior = Expansion(whole.prior.theta[self.columns], 0.0, np.zeros(len(precision)), precision)
        self._whole, self._hosts, self._events = whole, hosts, events
        self._boxes = {key: whole.part(pairs[:, 0]) for key, pairs in labels.items()}
        self._evaluations: list[Evaluation] = []

    def expand(self, centres: Sequence[Floats], central: bool = True) -> list[Expansion]:
        return [evaluation.total for evaluation in self.evaluate(centres, central)]

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        found = self.expand(list(theta), central=False)
        return np.array([here.value for here in found]), np.array([here.gradient for here in found])

    def values(self, theta: Floats) -> Floats:
        return self.slopes(theta)[0]

    def evaluate(self, centres: Sequence[Floats], central: bool, survey: bool = False) -> list[Evaluation]:
        """With `survey`, each group looks for its maximum across the local ranges too."""
        theta = np.array(centres)
        starts = self._guesses(theta)
        ask = partial(JointFile.best, theta=theta, central=central, survey=survey, events=self._events)
        found = self._hosts.run({file: partial(ask, starts=own) for file, own in starts.items()})
        evaluations = []
        for k, point in enumerate(theta):
            groups, total = {key: found[key[0]][key[1]][k] for key in self._boxes}, self.prior.moved(point)
            for best in groups.values():
                total = total.plus(best.shared)
            evaluations.append(Evaluation(total, groups))
        # The highest are kept, and a point's latest evaluation comes first.
        others = sorted(self._evaluations, key=lambda evaluation: -evaluation.total.value)[:_REMEMBERED]
        self._evaluations = [*evaluations, *others]
        return evaluations

    def floor(self, theta: Floats) -> Floats:
        """Lower bounds on the values near the points evaluated, at the price of no derivative."""
        ask = partial(JointFile.height, theta=theta)
        jobs = {file: partial(ask, local=own) for file, own in self._guesses(theta).items()}
        return sum(self._hosts.run(jobs).values(), self.prior.at(theta))

    def _guesses(self, theta: Floats) -> dict[int, dict[int, Floats]]:
        """By file and group, the local values to expect at each point; (K, L). Empty at first."""
        nearest = [self._nearest(point) for point in theta] if self._evaluations else []
        guesses: dict[int, dict[int, Floats]] = {}
        for key, box in self._boxes.items():
            rows = [self._guess(near.groups[key], box, theta[k]) for k, near in enumerate(nearest)]
            guesses.setdefault(key[0], {})[key[1]] = np.array(rows)
        return guesses

    def _nearest(self, theta: Floats) -> Evaluation:
        points = np.array([evaluation.total.theta for evaluation in self._evaluations])
        sizes = self.problem.scale(points) + self.problem.scale(theta)
        return self._evaluations[int((((points - theta) / sizes) ** 2).sum(axis=1).argmin())]

    def _guess(self, best: Best, box: Box, theta: Floats) -> Floats:
        """By power laws where the values are positive: an efficiency falls as 1 / rate."""
        old, local = best.shared.theta, best.local
        with np.errstate(all="ignore"):
            step = np.where((old > 0) & (self.problem.low > 0), old * np.log(theta / old), theta - old)
            change = best.response @ step
            return box.clip(np.where(box.low > 0, local * np.exp(change / local), local + change))


def search(
    whole: Problem, hosts: Hosts, outlines: list[Outline]
) -> tuple[SharedLikelihood, list[Evaluation], bool]:
    """The likelihood; its maxima, the best first; and whether several starts agreed on that one.

    The starts are the maxima of a few files and stretches by themselves, and if those disagree, a lattice.
    """
    labels = {(f, g): pairs for f, outline in enumerate(outlines) for g, pairs in enumerate(outline.labels)}
    shared = SharedLikelihood(whole, hosts, labels)
    if not shared.columns:
        shared.evaluate([np.empty(0)], False)
        return shared, shared.evaluate([np.empty(0)], True, survey=True), True
    few = {key: labels[key] for key in _evenly(list(labels), _GROUPS)}

    def climbed(starts: list[Floats]) -> list[Expansion]:
        rough = cast(Likelihood, SharedLikelihood(whole, hosts, few, _EVENTS))
        return climb(rough, starts, rough=True, frozen=[np.zeros(len(shared.columns), bool)] * len(starts))

    def agreed(tops: list[Expansion]) -> bool:
        return sum(top.value > max(other.value for other in tops) - 0.5 for top in tops) > 1

    seeds = _seeds(hosts, outlines)
    tops = climbed(seeds)
    if not agreed(tops):
        tops += climbed(list(shared.problem.spanned(lattice(8, len(shared.columns)))))

    likelihood = cast(Likelihood, shared)
    peaks = contenders(tops)
    for rounds in range(20, 0, -1):
        if len(peaks) > 1:
            peaks = contenders(climb(likelihood, [peak.theta for peak in peaks], rough=True))
        peaks = contenders(climb(likelihood, [peak.theta for peak in peaks]))
        if not whole.modes.experiment.timed:
            axes = assess(cast(Problem, shared.problem), peaks[0]).axes
            beyond = climb(likelihood, probed(shared.floor, shared.problem, peaks[0], axes))
            height, peaks = peaks[0].value, contenders(peaks + beyond)
            if peaks[0].value > height + 1e-3 and rounds > 1:
                continue
        maxima = shared.evaluate([peak.theta for peak in peaks], True, survey=True)
        if all(found.total.value < peak.value + 0.01 for found, peak in zip(maxima, peaks, strict=True)):
            return shared, maxima, agreed(tops)
    return shared, maxima, False


def _seeds(hosts: Hosts, outlines: list[Outline]) -> list[Floats]:
    files = _evenly(list(range(len(outlines))), 3)
    places: list[dict[int, float | None]] = [dict.fromkeys(files)]
    # A drift that a model cannot follow may mislead it, so stretches are tried by themselves too.
    if stretched := [file for file in files if outlines[file].pieces > 1]:
        places += [{stretched[0]: 0.2}, {stretched[-1]: 0.7}]
    found = [hosts.run({f: partial(JointFile.seeds, place=at) for f, at in jobs.items()}) for jobs in places]
    return [seed for results in found for seeds in results.values() for seed in seeds]


def _evenly(items: list[Item], count: int) -> list[Item]:
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]
