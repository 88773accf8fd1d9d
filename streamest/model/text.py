"""From the bytes that an editor saved to TOML tables."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from streamest.errors import InputError, printable
from streamest.model.wording import quote

MAX_BYTES = 2**20

# The parser's time and memory grow with the square of the number of parts in a dotted key.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
# Bytes that are not UTF-8 arrive as surrogates. The Windows code pages agree on these few.
_UNDECODED = re.compile("[\udc80-\udcff]")
_CODE_PAGE = {0xDC00 + sign.encode("cp1252")[0]: sign for sign in "µ\xa0·–“”‘’"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, what: str = "an experiment") -> str:
    """A small text file in any Unicode encoding, or in a code page if only comments need a guess at which."""
    name = printable(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except ValueError:
        raise InputError(f"{name}: cannot be the name of a file") from None
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{name}: is larger than 1 MiB, too large to describe {what}. Is it a recording?")
    try:
        text = data.decode(_encoding(data), "surrogateescape")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(
            f"{name}: is not a text file; {what} is written as text, in UTF-8. Is it a recording?"
        )
    text = _plain_lines(text.translate(_CODE_PAGE))
    for number, line in enumerate(text.split("\n"), 1):
        if _UNDECODED.search(line.partition("#")[0]):
            raise InputError(
                f"{name}: line {number} has a character of an unknown code page; save it as UTF-8"
            )
    return _UNDECODED.sub("?", text)


def parse_tables(text: str) -> dict[str, Any]:
    """Parse TOML. A syntax error shows its line, and the usual cause where one fits."""
    text = _plain_lines(text)
    if _ENDLESS_KEY.search(text):
        raise InputError("is not valid TOML: a key is nested too deeply")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1].strip()
        raise InputError(f"is not valid TOML: {error}: {quote(line)}{_hint(line)}") from None
    except (RecursionError, ValueError):
        raise InputError("is not valid TOML: a value is too long or nested too deeply") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _plain_lines(text: str) -> str:
    """Without byte-order marks, with Unix line ends, and with ordinary spaces for unbreakable ones."""
    return re.sub("\r+\n?", "\n", text).translate({0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " "})


def _hint(line: str) -> str:
    code = line.partition("#")[0]
    if re.search("[“”„‘’]", code):
        return '; use straight quotes (")'
    if re.search(r"=\s*-?\d+,\d", code):
        return "; write decimals with a point"
    if re.search(r"=\s*-?\.\d|[\[,]\s*-?\.\d|\d\.(?!\d)", code):
        return "; a decimal point needs a digit on each side"
    if "\\" in code:
        return "; write paths with / in place of \\"
    if re.search(r"=\s*(?:[^\W\d]|[\d.]+\s*[^\W\de])", code):
        return '; put expressions and durations in quotes, as in "22 ns"'
    return ""
