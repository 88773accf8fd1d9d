"""The Fisher information of a record, and the Cramér-Rao bound that follows."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.model import Experiment
from streamest.propagation.process import Process
from streamest.reference.bound import invert
from streamest.reference.fisher_estimate import Effort, FisherEstimate, Request
from streamest.reference.methods import compute
from streamest.reference.renewal import Renewal, obstacle
from streamest.reference.result import FisherResult, Growth
from streamest.simulation.extent import Extent, checked_seed

_METHODS = ("auto", "renewal", "gillespie")
_QUICK = Effort(tolerance=0.04, budget=1.5, samples=96, clicks=96)


def is_renewal(experiment: Experiment) -> bool:
    """Whether, at the reference values, what follows a click depends on nothing but its channel."""
    return not experiment.timed and obstacle(Process.of(experiment).minimal()) is None


def waiting_times(experiment: Experiment) -> Renewal:
    """The waiting-time distribution at the reference values. Raises InputError unless `is_renewal`."""
    if experiment.timed:
        raise InputError(
            f"{experiment.source}: its pulses or its detectors' timing make it no renewal process"
        )
    return Renewal(Process.of(experiment).minimal())


def fisher(
    experiment: Experiment,
    *,
    clicks: int | None = None,
    time: float | None = None,
    keep: str = "all",
    method: str = "auto",
    tolerance: float = 0.01,
    seed: int = 0,
    threads: int | None = None,
    estimator: str = "currents",
    budget: float = 300.0,
    progress: Callable[[float], None] | None = None,
) -> FisherResult:
    """The Fisher information at the reference values, for `clicks` clicks or `time` in the file's unit.

        F_ij = E[∂_i ℓ ∂_j ℓ] = E[tr ξ_i tr ξ_j],     Var θ_i ≥ (F⁻¹)_ii

    ℓ is the log-likelihood, and ξ_i the monitoring operator of parameter i. In the bound, a prior adds
    1 / error² to its parameter's diagonal entry.

    Args:
        keep: what is kept of the record: "all", "channels", "times", or the "mean" waiting time.
        method: "renewal" (no sampling), "gillespie", or "auto" for the first where it applies.
        tolerance: sampling goes on until the diagonals of F and F⁻¹ have this relative standard error.
        estimator: "currents" integrates Σ_d ∂I_d ∂I_dᵀ/I_d along each trajectory; "score" is tr ξ tr ξᵀ.
        budget: sampling ends with a warning after about this many seconds of one core. The work is counted,
            not timed, so the result still depends on the seed alone.
        progress: called with the share done.

    Raises:
        InputError: for a compression without an exact treatment, or clicks asked of a model that goes dark.
    """
    if method not in _METHODS:
        raise InputError(f"method must be one of {', '.join(_METHODS)}; got {method!r}")
    if estimator not in ("currents", "score"):
        raise InputError(f"estimator must be currents or score; got {estimator!r}")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is a relative error, above 0 and below 1; got {tolerance}")
    if not budget > 0:
        raise InputError(f"budget must be a positive number of seconds; got {budget}")
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1; got {threads}")
    (experiment,) = experiment.for_files(1)
    extent, effort = Extent.of(clicks, time), Effort(tolerance, min(budget, 1e12))
    score = estimator == "score"
    request = Request(experiment, extent, keep, effort, method, score, checked_seed(seed), threads, progress)
    try:
        return _result(request, compute(request))
    except InputError as error:
        if str(error).startswith(experiment.source):
            raise
        raise InputError(f"{experiment.source}: {error}") from None


def cramer_rao_at(
    experiment: Experiment,
    values: Mapping[str, float | None],
    clicks: int,
    keep: str = "all",
    threads: int | None = 1,
) -> dict[str, float | None]:
    """The least standard deviations from `clicks` clicks at `values`, to about 2%, with little work.

    The same arguments give the same answer. A parameter has None where it cannot be known, or where that
    much work does not settle its bound to 10%; all have where `fisher` would need the filter.
    """
    unknown: dict[str, float | None] = dict.fromkeys(experiment.names)
    if experiment.timed or experiment.record.times or any(parameter.per for parameter in experiment.free):
        return unknown
    point = {}
    for parameter in experiment.free:
        value = values.get(parameter.name)
        if value is None or not math.isfinite(value):
            return unknown
        point[parameter.name] = min(max(value, parameter.low), parameter.high)
    try:
        request = Request(
            experiment.with_values(point), Extent.of(clicks, None), keep, _QUICK, threads=threads, brief=True
        )
        with np.errstate(all="ignore"):
            found = compute(request)
            result = _result(request, found)
    except (InputError, np.linalg.LinAlgError):
        return unknown
    if found.doubts:
        return unknown
    return {
        name: deviation if deviation and (result.cramer_rao_error[name] or 0) <= 0.1 * deviation else None
        for name, deviation in result.cramer_rao.items()
    }


def _result(request: Request, found: FisherEstimate) -> FisherResult:
    experiment, extent, names = request.experiment, request.extent, request.experiment.names
    clicks = extent.size * found.click_rate if extent.timed else extent.size
    matrix, error = found.growth[:, -1]
    priors = np.array([item.prior.error**-2 if item.prior else 0.0 for item in experiment.free])
    total = matrix + np.diag(priors)
    bound = invert(total, request.floor * clicks)
    spread = found.variance_error
    if spread is None or priors.any():  # A quadrature errs by a small multiple of the matrix itself.
        spread = bound.relative_errors(total, error, np.zeros(len(names))).max() * bound.covariance.diagonal()

    warnings = found.doubts + found.notes
    reached = bound.relative_errors(total, error, spread).max()
    if found.trajectories and reached > request.effort.tolerance:
        warnings.append(
            f"sampling stopped at a relative error of {reached:.2g}, above the tolerance of "
            f"{request.effort.tolerance:g}. Raise --budget or --tolerance"
        )
    if priors.any():
        warnings.append("the bounds include the priors, and F is that of the clicks alone")
    unknowable = [{n: float(s) for n, s in zip(names, row, strict=True) if s} for row in bound.blind]
    warnings += [_describe(direction) for direction in unknowable]
    warnings += [
        f"{parameter.name} is at the edge of its range, where F can be infinite and the bound need not hold"
        for parameter in experiment.free
        if parameter.value in (parameter.low, parameter.high)
    ]

    def by_name(values: Floats) -> dict[str, float | None]:
        return {n: float(v) if math.isfinite(v) else None for n, v in zip(names, values, strict=True)}

    return FisherResult(
        parameters=names,
        fisher=matrix,
        fisher_error=error,
        cramer_rao=by_name(bound.deviations),
        cramer_rao_error=by_name(spread / (2 * bound.deviations)),
        method=found.method,
        keep=request.keep,
        clicks=clicks,
        time=extent.size if extent.timed else extent.size / found.click_rate,
        timed=extent.timed,
        rate=found.rate[0],
        rate_error=found.rate[1],
        growth=Growth(found.sizes, *found.growth),
        unknowable=unknowable,
        warnings=warnings,
        trajectories=found.trajectories,
        renewal=found.renewal,
        waits=found.waits,
    )


def _describe(direction: dict[str, float]) -> str:
    if len(direction) == 1:
        return f"{next(iter(direction))} cannot be known: at these values the record does not depend on it"
    steps = ", ".join(f"{name} by {step:+.4g} x" for name, step in direction.items())
    return (
        f"{' and '.join(direction)} cannot be told apart: changing {steps} leaves the record as it is, "
        "for any small x. Fix one of them"
    )
