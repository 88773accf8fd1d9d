"""What an experiment predicts at its reference values, and what in it deserves a second look."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streamest.model.check.identifiability import Identifiability, identifiability
from streamest.model.experiment import Experiment
from streamest.model.generators import Generators
from streamest.model.physics.steady import periodic_state
from streamest.model.ranges import Ranges
from streamest.propagation.exponential import exponential
from streamest.propagation.jets import Jet
from streamest.propagation.jitter import Jitter
from streamest.propagation.periodic.pulses import bordered, maps_between
from streamest.propagation.process import RESOLUTION
from streamest.propagation.timing import FWHM, Timing


@dataclass(frozen=True)
class ClickRate:
    """One detector in the steady state, per second.

    Attributes:
        signal, dark: the clicks that it would give without dead time.
        counted: those that it gives.
    """

    channel: int
    signal: float
    dark: float
    counted: float


@dataclass(frozen=True)
class Summary:
    """What `streamest check` shows.

    Attributes:
        state_size: the real numbers in one state of the filter.
        populations: of each level of each subsystem, in the steady state.
        unmonitored: the jumps that no detector sees.
        unidentifiable: the free parameters that no record can determine.
    """

    state_size: int
    click_rates: tuple[ClickRate, ...]
    populations: tuple[tuple[float, ...], ...]
    unmonitored: tuple[str, ...]
    unidentifiable: tuple[str, ...]
    warnings: tuple[str, ...]


def summarize(experiment: Experiment, kept: Sequence[float] | None = None) -> Summary:
    """Explain an experiment at its reference values. Nothing is simulated.

    Args:
        kept: for a `timed` experiment, the tags that each detector gives for each arrival, as a simulation
            finds them. The default is what steady Poisson light would give.
    """
    maps = experiment.generators(experiment.reference, derivatives=False)
    operators = experiment.operators(experiment.reference, derivatives=False)
    whole = maps.silent[0, 0] + maps.clicks[0, 0].sum(axis=0)
    modes = np.linalg.eigvals(whole)
    found = identifiability(experiment)
    state, dark = maps.steady[0, 0], operators.dark[0, 0]
    if experiment.timed:
        arrivals, timing = maps.trace @ maps.clicks[0, 0] @ state, experiment.timing(experiment.reference)
        if timing.shapes:
            state, arrivals, dark = _over_a_period(timing, experiment.likely_period)
        arrivals = arrivals * (arrivals > RESOLUTION * np.abs(timing.clicks).max())
        counted = arrivals * (_poisson_shares(timing, arrivals) if kept is None else kept)
        columns = np.array([(arrivals - dark).clip(0), dark, counted]).T / experiment.seconds_per_unit
        rates = tuple(
            ClickRate(item.channel, *row)
            for item, row in zip(experiment.detectors, columns.tolist(), strict=True)
        )
    else:
        rates = tuple(_click_rates(experiment, maps, whole, dark))
    levels = experiment.density_matrix(state).diagonal().real.clip(0).reshape(experiment.dims)
    seen = operators.efficiency[0, 0].any(axis=0)
    return Summary(
        state_size=len(maps.trace),
        click_rates=rates,
        populations=tuple(
            tuple(np.moveaxis(levels, axis, 0).reshape(size, -1).sum(axis=1).tolist())
            for axis, size in enumerate(experiment.dims)
        ),
        unmonitored=tuple(name for name, flag in zip(experiment.jump_names, seen, strict=True) if not flag),
        unidentifiable=found.blind,
        warnings=(
            *experiment.warnings,
            *_doubts(experiment, rates, modes),
            *_timing_doubts(experiment),
            *_blind_spots(found),
        ),
    )


def _click_rates(experiment: Experiment, maps: Generators, whole: Jet, dark: Jet) -> Iterator[ClickRate]:
    """The steady state is its part x with the detector live, plus ∫ exp(L s) J x ds over the dead time."""
    size, unit, steady = len(maps.trace), experiment.seconds_per_unit, maps.steady[0, 0]
    for detector, click, dark_rate in zip(experiment.detectors, maps.clicks[0, 0], dark, strict=True):
        rate = float(maps.trace @ click @ steady)
        if rate <= RESOLUTION * np.abs(click).max():
            rate = 0.0
        counted, dead = rate, detector.dead_time / unit
        if rate and dead * np.abs(whole).max() > 1e9:  # Rounding would win, and the dead time dominates.
            counted = rate / (1 + rate * dead)
        elif rate and dead:
            blind = exponential(np.block([[whole, click], [np.zeros((size, 2 * size))]]) * dead)[:size, size:]
            counted = float(maps.trace @ click @ np.linalg.solve(np.eye(size) + blind, steady))
        signal = max(rate - float(dark_rate), 0.0)
        yield ClickRate(detector.channel, signal / unit, float(dark_rate) / unit, counted / unit)


def _over_a_period(timing: Timing, period: float) -> list[Jet]:
    """The means of the periodic steady state, of each detector's arrivals, and of its dark counts."""
    n, trace = len(timing.trace), timing.trace
    states = np.eye(len(timing.terms), 1)[..., None] * np.eye(n)
    rows = np.hstack([states, trace @ timing.clicks[0], timing.dark[0, ..., None] * trace]) / period
    [cycle] = maps_between(timing, bordered(timing.whole[0], rows), period, timing.at[0, :1], fineness=32)
    return np.split(cycle[n:, :n] @ periodic_state(cycle[:n, :n], timing), [n, n + len(timing.dead_time)])


def _poisson_shares(timing: Timing, arrivals: Jet) -> Jet:
    own = np.exp(timing.afterpulse_chance[0])
    own /= 1 + own * arrivals * np.maximum(timing.dead_time - timing.shared_dead_time, 0)
    return np.asarray(own / (1 + own @ arrivals * timing.shared_dead_time))


def _timing_doubts(experiment: Experiment) -> Iterator[str]:
    if not (experiment.pulses and experiment.pulses.envelopes):
        return
    period, unit = experiment.likely_period, experiment.time_unit
    if experiment.pulses.period is None:
        yield f"pulses.period is left to the recording: the rates shown are for {period:.6g} {unit}"
        return
    spreads = np.ptp(experiment.timing(Ranges(experiment.free).probes(4)).at, axis=0)
    for (name, _), spread in zip(experiment.pulses.envelopes, spreads, strict=True):
        if spread > period * (1 + 1e-9):
            yield f"the time of {name} ranges over more than a period, so the likelihood has equal maxima"
    timing = experiment.timing(experiment.reference)
    for detector, fwhm, histogram in zip(experiment.detectors, timing.fwhm[0], timing.measured, strict=True):
        if histogram is not None:
            fwhm = FWHM * Jitter(0, 0, 0, histogram).variance ** 0.5
        if fwhm > period:
            yield (
                f"the jitter of channel {detector.channel} is {fwhm:.3g} {unit} wide, more than a period: "
                f"a time without a unit is in {unit}"
            )


def _doubts(experiment: Experiment, rates: tuple[ClickRate, ...], modes: Jet) -> Iterator[str]:
    fastest, record = np.abs(modes).max(), experiment.record
    for rate in rates:
        if not rate.counted:
            yield f"channel {rate.channel} never clicks in the steady state"
        elif rate.dark > max(rate.signal, 1e6):
            yield (
                f"channel {rate.channel} has {rate.dark:.3g} dark counts a second: "
                f"dark_rate is per {experiment.time_unit}"
            )
    if fastest * record.tick > experiment.seconds_per_unit:
        yield (
            f"the model changes within one tick of {record.tick:g} s: check that its rates are per "
            f"{experiment.time_unit}, and record.tick"
        )
    if experiment.initial_ket is not None and record.start is None:
        yield (
            "initial_state gives levels but record.start is not set, so the first click is taken to come "
            "straight from that state: set start to the tag at which it was prepared"
        )
    if (np.abs(modes) <= RESOLUTION * fastest).sum() > 1:
        yield "the steady state is not unique at the reference values, so the rates shown depend on the start"


def _blind_spots(found: Identifiability) -> Iterator[str]:
    if len(found.blind) == 1:
        yield f"no record can determine {found.blind[0]}: the clicks do not depend on it. Fix it"
    elif found.blind:
        yield (
            f"no record can determine all of {', '.join(found.blind)}: they can change together and give "
            "the same clicks. Fix one of them"
        )
    if local := [name for name in found.blind_at_reference if name not in found.blind]:
        yield (
            f"at the reference values, but not elsewhere, the Fisher information on {', '.join(local)} is "
            "singular: give another value"
        )
    if faint := [name for name in found.faint if name not in found.blind_at_reference]:
        yield (
            f"the clicks say very little about {', '.join(faint)} at the reference values: "
            "`streamest fisher` gives the error bars to expect"
        )
    if mirrored := [name for name in found.mirrored if name not in found.blind]:
        yield (
            f"the clicks do not reveal the sign of {', '.join(mirrored)}, so the likelihood has equal "
            "maxima: a range that starts at 0 picks one"
        )
