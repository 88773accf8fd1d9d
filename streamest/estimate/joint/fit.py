"""The joint fit, from the records to the report."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import cast

from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.estimate import progress
from streamest.estimate.derived import quantities as derived
from streamest.estimate.errors.uncertainty import assess, rivals_of
from streamest.estimate.joint.file import JointFile
from streamest.estimate.joint.hosts import hosting
from streamest.estimate.joint.result import JointReport, Solution, joint_report, reach_of
from streamest.estimate.joint.shared import search
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem, problem_of
from streamest.estimate.reporting.provenance import Origin
from streamest.filter.dynamics import Keep
from streamest.model import Experiment
from streamest.threads import thread_count

# The bytes of events that all files together keep in memory.
_IN_MEMORY = 128 << 20


def is_joint(experiment: Experiment) -> bool:
    """Whether any parameter differs between files or stretches."""
    return bool(experiment.values) or any(parameter.per for parameter in experiment.free)


def fit_jointly(
    experiment: Experiment,
    records: Sequence[Iterable[Batch]],
    *,
    threads: int | None = None,
    keep: Keep = "all",
    scheduler: str | None = None,
    on_maximum: Callable[[Likelihood, Expansion], object] | None = None,
) -> tuple[JointReport, list[Origin]]:
    """The report, and what the records say of themselves.

    With a `scheduler` the records are pickled, and each is read where its work is done. `on_maximum` is
    given the likelihood of the shared parameters.
    """
    if not records:
        raise InputError("a joint fit needs at least one record")
    each, threads = experiment.for_files(len(records)), 1 if scheduler else thread_count(threads)
    whole, memory = problem_of(each[0], keep), _IN_MEMORY // len(records)
    files = [JointFile(own, record, keep, threads, memory) for own, record in zip(each, records, strict=True)]
    with hosting(files, scheduler) as hosts:
        with progress.stage("read"):
            outlines = list(hosts.run(dict.fromkeys(range(len(files)), JointFile.outline)).values())
        shared, maxima, vouched = search(whole, hosts, outlines)
        best, peak = maxima[0], maxima[0].total

        varying = [item.name for item in experiment.derived if reach_of(experiment, item.uses) != "all"]
        jobs = {
            file: partial(
                JointFile.results,
                peak=peak,
                best=[best.groups[file, group] for group in range(len(outline.labels))],
                varying=varying,
                curves=on_maximum is not None,
                parts=sum(other.pieces for other in outlines),
            )
            for file, outline in enumerate(outlines)
        }
        with progress.stage("checks"):
            groups = {(f, g): one for f, own in hosts.run(jobs).items() for g, one in enumerate(own)}
        solution = Solution(experiment, outlines, best, groups, vouched, shared.prior.information)
        if shared.columns:
            likelihood, box = cast(Likelihood, shared), cast(Problem, shared.problem)
            functions = derived.functions_of(each[0], shared.columns)
            functions = {name: function for name, function in functions.items() if name not in varying}
            solution.spread = spread = assess(box, peak)
            solution.intervals = derived.all_profiled(likelihood, peak, spread, functions)
            rivals = rivals_of(box, [one.total for one in maxima], spread)
            solution.rivals = derived.without_prior(rivals, shared.prior)
            if on_maximum is not None:
                on_maximum(likelihood, peak)
    return joint_report(solution), [outline.origin for outline in outlines]
