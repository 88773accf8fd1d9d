"""The loop that turns ordered clicks into waits and codes, and drops those that the experiment rules out."""

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Indices, Integers
from streamest.clicks.order import EARLIEST, LATEST
from streamest.filter.events import BEGIN, CLICK, FIRST, RESTART
from streamest.jit import kernel

# The marks: the kind of the next click, the node and the tag of the last event, and whether a click has come
# after `end`.
NEXT_KIND, NODE, LAST_TAG, ENDED = range(4)
# The counts; then the clicks used, by detector.
DEAD, IMPOSSIBLE, OUTSIDE, GAPS, RESTARTS, USED = range(6)
# The rules. A tie that the model forbids is dropped, or with a NUDGE above 0 comes that many ticks later.
MERGED, TIMELESS, HAS_START, NUDGE, LONGEST, TICK, UNIT = range(7)
# The running sums: the seconds watched, and the ticks from the last event's tag to its time.
SECONDS, OFFSET = range(2)
# For each detector: all detectors' clicks and the seconds at its last click; its longest absence, in the
# others' clicks; and the seconds at which that began and ended.
SEEN_CLICKS, SEEN_SECONDS, ABSENT, ABSENT_FROM, ABSENT_TO = range(5)


@kernel(_nrt=False)
def admit(
    tags: Integers,
    detectors: NDArray[np.int16],
    dead: Integers,
    fractions: Floats,
    after: NDArray[np.int32],
    entry: NDArray[np.int32],
    rules: Floats,
    start: int,
    end: int,
    marks: Integers,
    sums: Floats,
    last: Integers,
    counts: Integers,
    absences: Floats,
    waits: Floats,
    codes: NDArray[np.int16],
    times: Integers,
) -> int:
    """Write the events of clicks in order, and their tags. Returns their number.

    A click's time is its tag less its detector's fraction of a tick. A detector beyond the last is the sync.
    """
    merged, timeless, has_start = rules[MERGED] > 0, rules[TIMELESS] > 0, rules[HAS_START] > 0
    nudge, longest, tick, unit = rules[NUDGE], rules[LONGEST], rules[TICK], rules[UNIT]
    kind, node, previous, count, span = marks[NEXT_KIND], marks[NODE], marks[LAST_TAG], 0, 0.0
    seconds, offset, used = sums[SECONDS], sums[OFFSET], 0.0
    for d in range(len(dead)):
        used += counts[USED + d]
    for i in range(len(tags)):
        tag, detector = tags[i], np.uint64(detectors[i])
        is_click = detectors[i] < len(dead)
        if tag < start or tag > end:
            counts[OUTSIDE] += is_click
            marks[ENDED] |= tag > end
            continue
        if kind == FIRST and has_start:
            waits[count], codes[count], times[count] = 0.0, BEGIN, start
            kind, node, previous, offset, count = CLICK, entry[BEGIN], start, 0.0, count + 1
        if not is_click:
            continue
        # Unsigned, since tags may lie more than 2^63 apart.
        if np.uint64(tag) - np.uint64(last[detector]) < np.uint64(dead[detector]):
            counts[DEAD] += 1
            continue
        code, step = 0 if merged else np.int64(detector), float(np.uint64(tag) - np.uint64(previous))
        if kind == CLICK and step > longest:
            kind = RESTART
            counts[GAPS] += 1
        own = -fractions[detector]
        if kind == CLICK:
            wait = step + (own - offset)
            following = after[np.uint64(node), 0, np.uint64(code)]
            if wait <= 0:
                wait = 0.0
                if not timeless and after[np.uint64(node), 1, np.uint64(code)] < 0 < nudge:
                    wait = nudge
                elif not timeless:
                    following = after[np.uint64(node), 1, np.uint64(code)]
                own = offset + wait - step
        else:
            step, wait, following = 0.0, 0.0, entry[kind + code]
        if following < 0:
            counts[IMPOSSIBLE] += 1
            continue
        place = np.uint64(count)
        waits[place], codes[place], times[place] = wait * unit, kind + code, tag
        kind, node, previous, offset, count, span = CLICK, following, tag, own, count + 1, span + step
        last[detector] = tag
        counts[np.uint64(USED) + detector] += 1
        now, absent = seconds + span * tick, used - absences[detector, SEEN_CLICKS]
        if absent > absences[detector, ABSENT]:
            absences[detector, ABSENT], absences[detector, ABSENT_TO] = absent, now
            absences[detector, ABSENT_FROM] = absences[detector, SEEN_SECONDS]
        used += 1
        absences[detector, SEEN_CLICKS], absences[detector, SEEN_SECONDS] = used, now
    marks[NEXT_KIND], marks[NODE], marks[LAST_TAG] = kind, node, previous
    sums[SECONDS], sums[OFFSET] = seconds + span * tick, offset
    return count


@kernel(_nrt=False)
def admit_stretches(
    edges: Indices,
    tags: Integers,
    detectors: NDArray[np.int16],
    dead: Integers,
    fractions: Floats,
    after: NDArray[np.int32],
    entry: NDArray[np.int32],
    rules: Floats,
    start: int,
    marks: Integers,
    sums: Floats,
    last: Integers,
    counts: Integers,
    absences: Floats,
    waits: Floats,
    codes: NDArray[np.int16],
    times: Integers,
) -> int:
    """As `admit`, for the clicks between each two `edges`, with a gap before them."""
    count = 0
    for k in range(len(edges) - 1):
        marks[NEXT_KIND] = RESTART
        counts[GAPS] += 1
        for d in range(len(last)):
            last[d] = EARLIEST
        count += admit(
            tags[edges[k] : edges[k + 1]], detectors[edges[k] : edges[k + 1]], dead, fractions, after, entry,
            rules, start, LATEST, marks, sums, last, counts, absences,
            waits[count:], codes[count:], times[count:],
        )  # fmt: skip
    return count


@kernel(_nrt=False)
def order_ties(tags: Integers, detectors: NDArray[np.int16], fractions: Floats) -> None:
    """Among equal tags, put first the detector that has the greater fraction of a tick left to subtract."""
    for i in range(1, len(tags)):
        while i and tags[i - 1] == tags[i] and fractions[detectors[i - 1]] < fractions[detectors[i]]:
            detectors[i - 1], detectors[i] = detectors[i], detectors[i - 1]
            i -= 1
