"""One saved state, as a file.

16 magic bytes; the SHA-256 of all that follows; a little-endian u32 format and u32 length; that many bytes
of JSON; and the estimator's arrays as an .npz archive.
"""

import hashlib
import io
import json
import os
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamest.arrays import Arrays
from streamest.errors import InputError

FORMAT = 2
_MAGIC = b"streamest state\n"
_BODY = len(_MAGIC) + 32
_HEADER = struct.Struct("<II")


class Snapshot(NamedTuple):
    facts: dict[str, Any]
    arrays: Arrays


def write_snapshot(path: Path, snapshot: Snapshot) -> None:
    """The file appears only once it is whole and on the disk."""
    facts, body = json.dumps(snapshot.facts).encode(), io.BytesIO()
    arrays: dict[str, Any] = snapshot.arrays
    np.savez(body, **arrays)
    parts = (_HEADER.pack(FORMAT, len(facts)) + facts, body.getbuffer())
    checksum = hashlib.sha256()
    for part in parts:
        checksum.update(part)
    unfinished = path.with_name("save.part")
    try:
        with unfinished.open("wb") as file:
            file.writelines([_MAGIC, checksum.digest(), *parts])
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def read_snapshot(path: Path) -> Snapshot | None:
    """None if the file is damaged."""
    data = memoryview(path.read_bytes())
    body = data[_BODY:]
    if data[:_BODY] != _MAGIC + hashlib.sha256(body).digest() or len(body) < _HEADER.size:
        return None
    version, length = _HEADER.unpack_from(body)
    if not 1 <= version <= FORMAT:
        raise InputError(
            f"{path} has format {version}, and this release reads formats 1 to {FORMAT}. "
            "Run the release that wrote it, or pass --new-run to put it aside"
        )
    rest = body[_HEADER.size :]
    with np.load(io.BytesIO(rest[length:]), allow_pickle=False) as archive:
        return Snapshot(json.loads(bytes(rest[:length])), dict(archive))
