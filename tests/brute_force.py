"""A simulator that shares nothing with the package: a ket in small fixed steps, then detectors one by one.

Every jump is drawn, seen or not. Times are in ns, and tags in ps.
"""

import heapq
import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.linalg import expm

SM = np.array([[0, 1], [0, 0]], complex)
SX, SZ = SM + SM.T, np.diag([-1.0 + 0j, 1.0])


@dataclass
class Detector:
    """`share` of the first jump reaches it, times `gate(t)` like its dark counts."""

    channel: int
    share: float
    dark: float = 0.0
    dead: float = 0.0
    delay: float = 0.0
    fwhm: float = 0.0
    tail: float = 0.0
    tail_fraction: float = 0.0
    chance: float = 0.0
    fade: float = 1.0
    gate: object = np.ones_like

    def error(self, random):
        late = random.exponential(self.tail) if random.random() < self.tail_fraction else 0.0
        return random.normal(0, self.fwhm / 2.354820045) + late


class Source:
    """`hamiltonian(t)` and `jumps(t)` repeat with `period`. `kick` is a time and its unitary."""

    def __init__(self, hamiltonian, jumps, period, kick=None, step=0.002):
        count = round(period / step)
        self.step = period / count
        times = (np.arange(count) + 0.5) * self.step
        self.jumps = np.array([jumps(t) for t in times], complex)
        decay = np.einsum("tkji,tkjl->til", self.jumps.conj(), self.jumps)
        self.steps = expm((-1j * np.array([hamiltonian(t) for t in times]) - decay / 2) * self.step)
        if kick:
            self.steps[round(kick[0] / self.step)] @= kick[1]

    def photons(self, duration, random):
        """When the first jump happens, from the ground state at time 0."""
        found = _jump_steps(self.steps, self.jumps, round(duration / self.step), random.integers(2**31))
        return (np.array(found) + random.random(len(found))) * self.step


@numba.njit(fastmath=True)
def _jump_steps(steps, jumps, count, seed):
    np.random.seed(seed)
    size = steps.shape[1]
    ket, moved, found = np.zeros(size, np.complex128), np.zeros(size, np.complex128), []
    ket[0], threshold, phase = 1, np.random.random(), 0
    for index in range(count):
        norm = 0.0
        for i in range(size):
            moved[i] = 0
            for j in range(size):
                moved[i] += steps[phase, i, j] * ket[j]
            norm += moved[i].real ** 2 + moved[i].imag ** 2
        if norm < threshold:
            total = 0.0
            for jump in range(jumps.shape[1]):
                after = np.zeros(size, np.complex128)
                for i in range(size):
                    for j in range(size):
                        after[i] += jumps[phase, jump, i, j] * moved[j]
                weight = np.vdot(after, after).real
                total += weight
                if weight > 0 and np.random.random() * total < weight:
                    chosen = jump
                    for i in range(size):
                        ket[i] = after[i] / math.sqrt(weight)
            if total > 0 and chosen == 0:
                found.append(index)
            threshold = np.random.random()
        else:
            for i in range(size):
                ket[i] = moved[i]
        phase = phase + 1 if phase + 1 < len(steps) else 0
    return found


def record(source, detectors, duration, seed, shared=0.0):
    """Sorted tags and their channels. A `shared` dead time is for detectors without one of their own."""
    random = np.random.default_rng(seed)
    photons = source.photons(duration, random)
    route = np.searchsorted(np.cumsum([item.share for item in detectors]), random.random(len(photons)))
    clicks = []
    for index, detector in enumerate(detectors):
        dark = random.uniform(0, duration, random.poisson(detector.dark * duration))
        times = np.concatenate([photons[route == index], dark])
        times = times[random.random(len(times)) < detector.gate(times)]
        clicks += [(tag, detector.channel) for tag in _tags(detector, times, duration, random)]
    kept = []
    for tag, channel in sorted(clicks):
        if not kept or tag - kept[-1][0] >= round(1000 * shared):
            kept.append((tag, channel))
    return np.array(kept).T


def _tags(detector, times, duration, random):
    """An afterpulse belongs to one waking, and is void once the detector has clicked again."""
    queue = sorted((time, None) for time in times.tolist())
    wake = -math.inf
    while queue:
        time, waking = heapq.heappop(queue)
        if time < wake or waking not in (None, wake) or time > duration:
            continue
        error = detector.error(random)
        yield math.floor(1000 * (time + error + detector.delay) + (0.5 if detector.fwhm else 0))
        if detector.dead:
            wake = time + error + detector.dead
            for wait in random.exponential(detector.fade, random.poisson(detector.chance)):
                heapq.heappush(queue, (wake + wait, wake))
