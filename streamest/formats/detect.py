"""The formats, and recognising each by its content."""

from streamest.errors import InputError
from streamest.formats import hdf5
from streamest.formats.devices import becker_hickl, id_quantique, qutools, s_fifteen, swabian, ttbin
from streamest.formats.picoquant import legacy, ptu, timeharp
from streamest.formats.records import RecordDecoder
from streamest.formats.tables import matlab, numpy_files
from streamest.formats.text import lines
from streamest.wire import recorded

DECODERS: dict[str, type[RecordDecoder]] = {
    "ptu": ptu.PtuDecoder,
    "pt2": legacy.PicoHarpDecoder,
    "pt3": legacy.PicoHarpDecoder,
    "ht2": legacy.HydraHarpDecoder,
    "ht3": legacy.HydraHarpDecoder,
    "t3r": timeharp.T3rDecoder,
    "qutools": qutools.QutoolsDecoder,
    "swabian": swabian.SwabianDecoder,
    "spc": becker_hickl.SpcDecoder,
    "s-fifteen": s_fifteen.SFifteenDecoder,
    "id-quantique": id_quantique.IdQuantiqueDecoder,
}
FORMATS = (*DECODERS, "ttbin", "photon-hdf5", "npy", "npz", "matlab", "text", "streamest")
_ALIASES = {
    "csv": "text", "tsv": "text", "txt": "text", "hdf5": "photon-hdf5", "h5": "photon-hdf5",
    "qutag": "qutools", "qutau": "qutools", "mat": "matlab", "s15": "s-fifteen", "sfifteen": "s-fifteen",
    "idq": "id-quantique", "idquantique": "id-quantique",
}  # fmt: skip
_SIGNATURES = {
    ptu.MAGIC: "ptu",
    qutools.MAGIC: "qutools",
    ttbin.MAGIC: "ttbin",
    hdf5.MAGIC: "photon-hdf5",
    numpy_files.MAGIC: "npy",
    b"PK\x03\x04": "npz",
    **dict.fromkeys(matlab.MAGICS, "matlab"),
}

_UNPACK = "a compression that is not supported. Unpack it, or use gzip."
_REFUSED_SIGNATURES = {
    recorded.MAGIC: "the format of serve --record, which is read only unpacked and cannot be followed.",
    b"PQHISTO": "PicoQuant's PHU format, which holds histograms and no clicks. Record in T2 mode.",
    b"\xd0\xcf\x11\xe0": "a spreadsheet's own format. Pass the file that it was made from, or save as CSV.",
    b"BZh9": f"bzip2, {_UNPACK}",
    b"\xfd7zXZ": f"xz, {_UNPACK}",
    b"\x28\xb5\x2f\xfd": f"Zstandard, {_UNPACK}",
}


def format_named(name: str) -> str:
    """The format that a --format option means."""
    key = name.strip().lower().lstrip(".")
    if (format := _ALIASES.get(key, key)) not in FORMATS:
        raise InputError(f"--format takes one of {', '.join(FORMATS)}; got {name!r}")
    return format


def detect(head: bytes, suffix: str) -> str:
    """The format of a file that starts with `head`. Only a closed format is known by its suffix."""
    if not head:
        raise InputError("is empty")
    for signature, format in _SIGNATURES.items():
        if head.startswith(signature):
            return format
    if head.startswith((legacy.PICOHARP, legacy.HYDRAHARP)):
        return legacy.format_of(head)
    if head.startswith(timeharp.MAGIC) and b"\0" in head[:16]:
        return "t3r"
    for signature, reason in _REFUSED_SIGNATURES.items():
        if head.startswith(signature):
            raise InputError(f"is in {reason}")
    if b"*IDENTIFICATION" in head[:128]:
        raise InputError("holds Becker & Hickl's settings or histograms, and no clicks. Pass the .spc file.")
    if swabian.resembles(head):
        return "swabian"
    if suffix.lower() == ".ttbin":
        return "ttbin"
    if lines.resembles(head):
        return "text"
    if s_fifteen.resembles(head):
        return "s-fifteen"
    if becker_hickl.resembles(head):
        return "spc"
    if id_quantique.resembles(head):
        return "id-quantique"
    hint = "Convert the files of Becker & Hickl's SPC-QC cards with phconvert. " * (suffix.lower() == ".spc")
    raise InputError(
        f"is in no known format (it starts with the bytes {head[:8].hex(' ')}). {hint}"
        f"If it is one of {', '.join(FORMATS[:-1])}, pass --format."
    )
