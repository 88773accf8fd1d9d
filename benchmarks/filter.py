"""`scan` against the baseline, on 64 candidates and one thread."""

import time

import numba
import numpy as np

from benchmarks.baseline import Baseline
from benchmarks.workloads import Row, lab_qubit, paper_system, pieces, qubit, seconds, show
from streamest import Batch, Experiment, scan, simulate
from streamest.jit.simd import address, load, splat, store

CANDIDATES = 64
# Additions and multiplications for one candidate and one click of the qubit, counted in the kernel's source:
# two exponentials, a sine and cosine, the span, the click, and the trace with the sums.
FLOPS = 2 * 27 + 44 + 37 + 88 + 13


def run() -> list[Row]:
    rows = _compare("qubit", qubit(), 2_000_000, scipy=True)
    rows += _compare("qubit, dead times of 3 lifetimes", qubit(dead_ns=3), 1_000_000)
    rows += _compare("qubit as in a lab", lab_qubit(), 8_000_000)
    for name in ("coupled-qubits", "micromaser"):
        rows += _compare(f"{name}, fully seen", paper_system(name, 1.0), 400_000)
        rows += _compare(f"{name}, half efficiency", paper_system(name, 0.5), 400_000)
    experiment = qubit()
    record = pieces(simulate(experiment, clicks=4_000_000, seed=0))
    one, two = (
        seconds(lambda n=n: scan(experiment, record, threads=n), 3, time.perf_counter) for n in (1, 2)
    )
    rows.append(("scan, qubit: two threads", one / two, "× one"))
    peak = 2 * 8 * 7 * 10**8 / seconds(lambda: _multiply_adds(np.ones(8 * 7), 10**8))
    rows.append(("scan, qubit: share of the core's peak", 100 * FLOPS * CANDIDATES * 4e6 / one / peak, "%"))
    return rows


def _compare(label: str, experiment: Experiment, clicks: int, scipy: bool = False) -> list[Row]:
    record = simulate(experiment, clicks=clicks, seed=0)
    short = Batch(record.tags[: clicks // 100], record.channels[: clicks // 100], record.tick)
    name = experiment.names[0]
    result = scan(experiment, [short], name, CANDIDATES, threads=1)
    theta = np.tile(experiment.reference, (CANDIDATES, 1))
    theta[:, 0] = result.values
    baseline = Baseline(experiment, short, theta)
    # The plain filter loses a few candidates, at exceptional points and poles.
    agree = np.isclose(baseline.scalar(), np.transpose([result.log_likelihood, result.score]), 1e-5).all(
        axis=1
    )
    assert agree.mean() > 0.8, f"{label}: the baseline computes something else"
    plain = seconds(baseline.scalar) / len(short)
    batches = pieces(record)
    ours = seconds(lambda: scan(experiment, batches, name, CANDIDATES, threads=1)) / clicks
    rows = [
        (f"baseline, {label}: a candidate and a click", 1e9 * plain / CANDIDATES, "ns"),
        (f"scan, {label}", 1 / ours, "clicks/s"),
        (f"scan, {label}", plain / ours, "× the baseline"),
    ]
    if scipy:
        rows.append(
            (f"scan, {label}", CANDIDATES * seconds(lambda: baseline.scipy(500)) / 500 / ours, "× SciPy")
        )
    return rows


@numba.njit
def _multiply_adds(room, count):
    """Seven independent chains of fused multiply-adds on eight lanes: the most that AVX2's registers hold."""
    x, m, p = address(room), splat(room[0] / 2), splat(room[1])
    a, b, c, d, e, f, g = load(x, 0), load(x, 1), load(x, 2), load(x, 3), load(x, 4), load(x, 5), load(x, 6)
    for _ in range(count):
        a, b, c, d, e, f, g = a * m + p, b * m + p, c * m + p, d * m + p, e * m + p, f * m + p, g * m + p
    store(x, 0, a + b + c + d + e + f + g)


if __name__ == "__main__":
    show(run())
