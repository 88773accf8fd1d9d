"""Whole commands against the release, in seconds of CPU on one thread, with all checks on."""

import re
from collections.abc import Iterator
from functools import partial

from benchmarks.installs import CHECKOUT, RECORDINGS, Bench, Cost, Rows, main
from benchmarks.workloads import OSCILLATOR, Row
from streamest import template

ONE = ("--threads", 1, "--json")
SHORT, LONG = 4_000_000, 24_000_000
BLINKING = RECORDINGS / "blinking_hydraharp.toml", RECORDINGS / "200204_HH400_T2_320MHz_HBT.timeres"
DOT = RECORDINGS / "dot_lifetime.toml", RECORDINGS / "200213_HH400_T3_80MHz_HBT.timeres"


def _against_release(bench: Bench, label: str, *arguments: object) -> tuple[Cost, list[Row]]:
    """Both must find the same estimates, to a tenth of an error."""
    ours, theirs = (install.best(*arguments, *ONE) for install in (bench.ours, bench.release))
    for name, old in theirs.json.get("estimates", {}).items():
        new = ours.json["estimates"][name]
        assert abs(new["value"] - old["value"]) < 0.1 * old["std_error"], f"{label}: {name} has changed"
    return ours, [(label, ours.cpu, "s"), (label, theirs.cpu / ours.cpu, "× as fast as the release")]


def _two_threads(bench: Bench, label: str, one: Cost, *arguments: object) -> Row:
    two = bench.ours.best(*arguments, "--threads", 2, "--json")
    return label, one.wall / two.wall, "× as fast on two threads"


def beam_splitter(power: int, bench: Bench) -> Iterator[Row]:
    files = bench.simulated("beam-splitter", template("beam-splitter"), 10**power)
    score, rows = _against_release(bench, f"score, 10^{power} clicks of beam-splitter", "score", *files)
    yield from rows
    for command in ("fit", "replay"):
        label = f"{command}, 10^{power} clicks of beam-splitter"
        cost, rows = _against_release(bench, label, command, *files)
        yield from (*rows, (label, cost.cpu / score.cpu, "× score"))
        if power == 6:
            yield _two_threads(bench, label, cost, command, *files)


def recordings(bench: Bench) -> Iterator[Row]:
    """The real dots: one with its pulses averaged over, and one with pulses, jitter and a free delay."""
    if not RECORDINGS.is_dir():
        print(f"no {RECORDINGS}: the real recordings are left out")
        return
    plain, rows = _against_release(bench, "fit, blinking_hydraharp.toml, four parameters", "fit", *BLINKING)
    yield from rows
    label, dot = "fit, dot_lifetime.toml, ten parameters", bench.ours.best("fit", *DOT, *ONE)
    yield from ((label, dot.cpu, "s"), (label, dot.megabytes, "MB"))
    yield label, dot.cpu / (plain.cpu * rows[1][1]), "× the release's blinking fit"
    yield _two_threads(bench, label, dot, "fit", *DOT)

    costs = []
    for (experiment, _), fitted in ((DOT, dot), (BLINKING, plain)):
        values = [f"--set={name}={found['value']}" for name, found in fitted.json["estimates"].items()]
        text = experiment.read_text("utf-8").replace("[pulses]", '[pulses]\nperiod = "12.49552 ns"')
        (bench.folder / "long.toml").write_text(text, "utf-8")
        for clicks in (SHORT, LONG):
            bench.ours.once(
                "simulate", "long.toml", *values, "--clicks", clicks, "--seed=0", "--out=long.npy"
            )
            costs.append(bench.ours.once("replay", "long.toml", "long.npy", *ONE).cpu)
        yield f"replay, {LONG:,} simulated clicks of {experiment.name}", costs[-1], "s"
        yield f"  after the first {SHORT:,}", (LONG - SHORT) / (costs[-1] - costs[-2]), "clicks/s"
    yield "  the first model against the second: the whole command", costs[1] / costs[3], "×"
    yield "  each further click", (costs[1] - costs[0]) / (costs[3] - costs[2]), "×"


def cavities(bench: Bench) -> Iterator[Row]:
    manual = (CHECKOUT / "docs" / "experiment.md").read_text("utf-8")
    cavity = re.search(r"cavity.toml <<'END'\n(.*?)END", manual, re.DOTALL)[1]
    label, files = "fit, 5,000 clicks of cavity.toml, dimension 16", bench.simulated("cavity", cavity, 5000)
    small, rows = _against_release(bench, label, "fit", *files)
    yield from (*rows, _two_threads(bench, label, small, "fit", *files))
    label, files = (
        "fit, 1,000 clicks, dimension 32",
        bench.simulated("32", cavity.replace("[8,", "[16,"), 1000),
    )
    large = bench.ours.best("fit", *files, *ONE)
    yield from ((label, large.cpu, "s"), (label, large.megabytes, "MB"))
    yield label, large.cpu / (small.cpu * rows[1][1]), "× the release's fit of dimension 16"
    yield label, large.cpu / large.wall, "cores in use"
    yield _two_threads(bench, label, large, "fit", *files)
    (bench.folder / "oscillator.toml").write_text(OSCILLATOR.format(levels=16), "utf-8")
    ours, theirs = (
        install.best("bench", "oscillator.toml", *ONE).json["clicks_per_second"]
        for install in (bench.ours, bench.release)
    )
    label = "the running estimator, anharmonic cavity of dimension 16"
    yield from ((label, ours, "clicks/s"), (label, ours / theirs, "× as fast as the release"))


def growth(bench: Bench) -> Iterator[Row]:
    """Ten times the clicks; and a qubit on ten detectors with one of their efficiencies free, then all."""

    def detectors(free: int) -> str:
        text = 'time_unit = "ns"\n[model]\ndims = [2]\nhamiltonian = "sx"\n'
        text += 'jumps.emission = { operator = "sm", rate = 1 }\n[parameters]\n'
        text += "".join(f"eta_{d} = {'{ range = [0.01, 0.09] }' if d < free else 0.05}\n" for d in range(10))
        return text + "".join(f'[[detectors]]\nchannel = {d}\nsees.emission = "eta_{d}"\n' for d in range(10))

    cases = {
        "clicks": [bench.simulated("long", template("beam-splitter"), n * 10**6) for n in (2, 20)],
        "parameters": [bench.simulated(f"free-{free}", detectors(free), 10**6) for free in (1, 10)],
    }
    for command, what in (("fit", "clicks"), ("replay", "clicks"), ("fit", "parameters")):
        one, ten = (bench.ours.best(command, *files, *ONE, repeats=1) for files in cases[what])
        yield f"{command} of ten times the {what}: time", ten.cpu / one.cpu, "×"
        yield f"{command} of ten times the {what}: memory", ten.megabytes / one.megabytes, "×"


def first_command(bench: Bench) -> Iterator[Row]:
    """`fit` with no kernel compiled yet, less the same again."""
    files, waits = bench.simulated("beam-splitter", template("beam-splitter"), 10**4), []
    for name, install in (("ours", bench.ours), ("release", bench.release)):
        cache = str(bench.folder / f"kernels-{name}")
        cold, warm = (install.once("fit", *files, *ONE, NUMBA_CACHE_DIR=cache) for _ in range(2))
        waits.append(cold.wall - warm.wall)
    yield "compiling for the first fit", waits[0], "s"
    yield "compiling for the first fit", waits[0] / waits[1], "× the release"


ROWS: Rows = {f"1e{power}": partial(beam_splitter, power) for power in (6, 5, 4)}
ROWS |= {"recordings": recordings, "cavities": cavities, "growth": growth, "first": first_command}

if __name__ == "__main__":
    main(ROWS)
