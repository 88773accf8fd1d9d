"""The headers of PicoQuant's formats before PTU, whose fields stand at fixed places."""

import struct

from streamest.errors import InputError
from streamest.formats.records import Incomplete

_FAULTS = {2: "an overflow", 3: "an error"}
_LONGEST_EXTENSION = 1 << 22


class FixedHeader:
    """Reads fields by their offset. Raises `Incomplete` for one that has not been written yet."""

    def __init__(self, data: bytes, signature: bytes, versions: tuple[int, ...]) -> None:
        self._data, self.device = data, signature.rstrip(b"\0").decode()
        if not signature.startswith(data[: len(signature)]):
            raise InputError(f"is not a {self.device} file: it does not start with that name")
        stated = self._field("6s", 16)[0].partition(b"\0")[0].decode("latin-1")
        self.version = int(stated[0]) if stated[:1] in tuple("0123456789") else 0
        if self.version not in versions:
            known = ", ".join(f"{version}.0" for version in versions)
            raise InputError(f"has version {stated!r} of the {self.device} format; known are {known}")

    def _field(self, code: str, at: int) -> tuple[bytes, ...]:
        if at + struct.calcsize(code) > len(self._data):
            raise Incomplete
        return struct.unpack_from(f"<{code}", self._data, at)

    def integer(self, at: int, code: str = "i") -> int:
        return int(self._field(code, at)[0])

    def count(self, at: int, what: str, least: int, most: int) -> int:
        """An integer that must lie in a range."""
        value = self.integer(at)
        if not least <= value <= most:
            raise InputError(f"the {self.device} header is damaged: at byte {at} it gives {value} for {what}")
        return value

    def decimal(self, at: int, code: str) -> float:
        """A float, as the decimal that was rounded to it."""
        return float(f"{float(self._field(code, at)[0]):.7g}")

    def require_clicks(self, at: int, modes: tuple[int, ...]) -> int:
        """The measurement mode, if it is one that stores clicks."""
        mode = self.integer(at)
        if mode not in modes:
            raise InputError(
                f"was recorded in the {self.device}'s mode {mode}, which stores histograms and no clicks. "
                "Record in a time-tagged mode."
            )
        return mode

    def stop_notes(self, at: int) -> tuple[str, ...]:
        """The warning for the reason why the measurement stopped, if one is due."""
        if fault := _FAULTS.get(self.integer(at)):
            return (f"the measurement ended on a fault ({fault}): clicks near its end may be missing",)
        return ()

    def end(self, start: int, length_at: int | None) -> int:
        """The header's size, with the extension for imaging at `start` whose words `length_at` counts."""
        words = 0 if length_at is None else self.count(length_at, "its own length", 0, _LONGEST_EXTENSION)
        if start + 4 * words > len(self._data):
            raise Incomplete
        return start + 4 * words
