"""How cost grows with clicks, candidates, free parameters and dimension, and what AVX2 alone costs."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import tracemalloc

from benchmarks.workloads import Row, oscillator, pieces, qubit, seconds, show
from streamest import bench, replay, scan, simulate

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
_SCAN = "from benchmarks.scaling import scan_rate; print(scan_rate(64))"


def scan_rate(points: int) -> float:
    experiment = qubit()
    record = pieces(simulate(experiment, clicks=64_000_000 // points, seed=0))
    return 64_000_000 // points / seconds(lambda: scan(experiment, record, points=points, threads=1))


def run() -> list[Row]:
    experiment = qubit()
    record, times, memory = simulate(experiment, clicks=2_000_000, seed=0), [], []
    for repeats in (3, 30):
        batches = pieces(record, repeats=repeats)
        times.append(
            seconds(lambda batches=batches: replay(experiment, batches, threads=1), 1 + (repeats < 10))
        )
        tracemalloc.start()
        replay(experiment, batches, threads=1)
        memory.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    rows = [
        ("replay of ten times the clicks: time", times[1] / times[0], "×"),
        ("replay of ten times the clicks: peak memory", memory[1] / memory[0], "×"),
    ]
    rates = {points: scan_rate(points) for points in (16, 64, 256, 1024)}
    rows += [(f"scan of {points} candidates", rate, "clicks/s") for points, rate in rates.items()]
    cases = {f"{free} free parameters": qubit(free=free) for free in (1, 2, 4, 6)}
    cases |= {f"dimension {levels}": oscillator(levels) for levels in (2, 4, 8, 16)}
    rows += [(f"estimator, {k}", bench(e, threads=1).clicks_per_second, "clicks/s") for k, e in cases.items()]
    if platform.machine() in ("x86_64", "AMD64"):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | AVX2 | {"NUMBA_CACHE_DIR": cache}
            rate = json.loads(subprocess.check_output([sys.executable, "-c", _SCAN], env=environment))
        rows.append(("scan, qubit, compiled for AVX2 alone", 100 * rate / rates[64], "% of native"))
    return rows


if __name__ == "__main__":
    show(run())
