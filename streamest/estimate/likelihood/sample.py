"""A stand-in for a long record whose likelihood is not quadratic: curved ridges, symmetries, limits.

Stretches from all through the record are weighted so that their gradient and Hessian at one point are those
of the whole record. Unlike a quadratic, their sum is a likelihood of the same model, so it bends as the
record's does.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamest.arrays import Arrays, Floats
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, expansion_from, stencil
from streamest.estimate.likelihood.problem import Problem
from streamest.filter.bank import Bank, State
from streamest.filter.banks import make_bank
from streamest.filter.events import Events, join

STRETCHES = 256
# Derivatives below this share of the largest are rounding.
_NOISE = 3e-9


@dataclass(frozen=True, eq=False)
class Sample:
    """Stretches of `length` events, each a record of its own, evenly spread over the record so far."""

    length: int
    numbers: tuple[int, ...] = ()
    stretches: tuple[Events, ...] = ()

    def add(self, events: Events, before: int) -> "Sample":
        """With events that follow `before` others."""
        kept = dict(zip(self.numbers, self.stretches, strict=True))
        for first in range(0, len(events) - self.length + 1, self.length):
            kept[(before + first) // self.length] = events[first : first + self.length].alone()
        # The multiples of the golden ratio that fall below any level are evenly spaced.
        numbers = sorted(sorted(kept, key=lambda n: n * 0x9E3779B97F4A7C15 % 2**64)[:STRETCHES])
        return Sample(self.length, tuple(numbers), tuple(kept[n] for n in numbers))

    def run(self, bank: Bank) -> list[State]:
        return [bank.advance(bank.start(), stretch) for stretch in self.stretches]

    def __len__(self) -> int:
        return self.length * len(self.stretches)

    def __getitem__(self, part: slice) -> Events:
        return join(self.stretches)[part]

    def state(self) -> Arrays:
        return {"numbers": np.array(self.numbers), **join(self.stretches).arrays()}

    @classmethod
    def restore(cls, state: Arrays) -> "Sample":
        events, length = Events.from_arrays(state), len(state["codes"]) // len(state["numbers"])
        stretches = (events[first : first + length].alone() for first in range(0, len(events), length))
        return cls(length, tuple(state["numbers"].tolist()), tuple(stretches))


@dataclass(frozen=True, eq=False)
class StandIn(Likelihood):
    """The weighted sample, plus a quadratic `rest` for what no weights can match.

    Attributes:
        matched: an orthonormal basis, over the stretches, of the derivatives that the weights match.
    """

    record: Sample
    weights: Floats
    rest: Expansion
    matched: Floats

    @classmethod
    def of(cls, problem: Problem, sample: Sample, threads: int, whole: Expansion, events: int) -> "StandIn":
        """For a record of so many events, with this expansion. That includes the prior."""
        points, errors = stencil(problem, whole.theta), np.abs(whole.information.diagonal() + 1e-300) ** -0.5
        # Near 0, a parameter may next move by far more than its own size.
        scale = np.clip(30 * errors, problem.scale(whole.theta), problem.width)
        whole = whole.minus(problem.prior)
        states = sample.run(make_bank(problem.modes, points, True, threads))
        parts = [expansion_from(points, state.log_likelihood[0], state.score) for state in states]
        upper = np.triu_indices(len(scale))

        def derivatives(part: Expansion) -> Floats:
            return np.append(part.gradient * scale, (part.information * np.outer(scale, scale))[upper])

        table, even = np.array([derivatives(part) for part in parts]), events / len(sample)
        basis, sizes, mixes = np.linalg.svd(table, full_matrices=False)
        real = sizes > _NOISE * sizes[0] + 1e-9
        shifts = mixes[real] @ (derivatives(whole) / even - table.sum(axis=0)) / sizes[real]
        # A shift is about 1 unless the record has something that the sample lacks.
        shifts[np.abs(shifts) > 2 * STRETCHES**0.5] = 0
        weights = even * (1 + basis[:, real] @ shifts)
        value, gradient, information = (
            getattr(whole, name) - np.tensordot(weights, [getattr(part, name) for part in parts], 1)
            for name in ("value", "gradient", "information")
        )
        rest = Expansion(whole.theta, float(value), gradient, information)
        if np.abs(derivatives(rest)).max() < 10 * _NOISE * np.abs(derivatives(whole)).max():
            # In a long enough record, rounding would put a slope on an exact ridge.
            rest = replace(rest, gradient=0 * gradient, information=0 * information)
        return cls(problem, sample, threads, weights, rest, basis[:, real])

    def run(self, bank: Bank) -> State:
        states = self.record.run(bank)
        totals = np.tensordot(self.weights, [state.totals for state in states], 1)
        totals[:, 0] += self.rest.at(bank.theta)
        slopes = self.rest.gradient - (bank.theta - self.rest.theta) @ self.rest.information
        totals[:, 1:] += slopes[:, bank.derivatives]
        forbidden = np.abs(self.weights) @ [state.forbidden for state in states]
        return self.problem.with_prior(bank, replace(bank.start(), totals=totals, forbidden=forbidden))

    def scores(self, theta: Floats) -> Floats:
        """Of each stretch; (STRETCHES, P)."""
        bank = make_bank(self.problem.modes, theta, True, self.threads)
        return np.nan_to_num([state.score[0] for state in self.record.run(bank)])

    def noise(self, scores: Floats) -> Floats:
        """The covariance of the error in the gradient, at the point where the stretches have these scores."""
        unmatched = scores - self.matched @ (self.matched.T @ scores)
        return np.asarray((unmatched.T * np.abs(self.weights * (self.weights - 1))) @ unmatched)
