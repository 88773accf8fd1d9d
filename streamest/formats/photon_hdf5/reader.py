"""A Photon-HDF5 file as one recording."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.formats.hdf5 import open_hdf5
from streamest.formats.photon_hdf5.spot import Spot, numbers
from streamest.formats.source import RawFile
from streamest.formats.tables.sorting import sort_on_disk

_SILENT_WAITS = 30


class PhotonHdf5:
    """Tags are the timestamps; where nanotimes count from those, the sum of both in picoseconds."""

    def __init__(self, source: RawFile) -> None:
        self._source = source
        with self._groups() as groups:
            self._spots = [Spot(group, source) for group in groups]
            self._stated = numbers(groups[0].file, "acquisition_duration")
        if len({(spot.tick, spot.period) for spot in self._spots}) > 1:
            raise InputError("its spots have different timestamp units. Save each in a file of its own.")
        self.tick: float | None = self._spots[0].tick

    def read(self, warnings: list[str]) -> Iterator[Batch]:
        with self._groups() as groups:
            total, done = sum(spot.length for spot in self._spots), 0
            batches = self._all(groups, warnings)
            for batch in sort_on_disk(batches) if len(groups) > 1 else batches:
                done += len(batch)
                self._source.progress = done / total
                yield batch
        warnings += self._duration_doubts

    @contextmanager
    def _groups(self) -> Iterator[list[Any]]:
        with open_hdf5(self._source, "Photon-HDF5") as file:
            groups = [file[name] for name in file if re.fullmatch(r"photon_data\d*", name)]
            if not groups:
                raise InputError("is HDF5 but not Photon-HDF5: it has no /photon_data")
            yield groups

    def _all(self, groups: list[Any], warnings: list[str]) -> Iterator[Batch]:
        taken: set[int] = set()
        for spot, group in zip(self._spots, groups, strict=True):
            if shared := taken & spot.channels:
                raise InputError(
                    f"{group.name} uses detector number {min(shared)}, as another spot does. "
                    "Number the detectors apart, or save each spot in a file of its own."
                )
            taken |= spot.channels
            yield from spot.read(group, warnings)

    @cached_property
    def _duration_doubts(self) -> list[str]:
        """A file that ends long before its stated duration was cut, or has lost its overflows."""
        spots = [spot for spot in self._spots if spot.length]
        if self._stated is None or len(self._stated) != 1 or not spots:
            return []
        stated, clicks = float(self._stated[0]), sum(spot.length for spot in spots)
        first, last = min(spot.span[0] for spot in spots), max(spot.span[1] for spot in spots)
        held = last - first
        margin = max(0.02 * stated, _SILENT_WAITS * held / clicks)
        # Converters round the duration to a tenth of a second.
        if not np.isfinite(stated) or stated <= 0 or abs(stated - held) <= margin or round(held, 1) == stated:
            return []
        if stated < held:
            return [f"its clicks span {held:.4g} s, but it states {stated:.4g} s: check its timestamps_unit"]
        return [
            f"it states a duration of {stated:.4g} s, but its clicks span only {held:.4g} s: it may be "
            "truncated, or its timestamps_unit wrong. The missing time does not count as silence."
        ]
