"""What every program needs of its console: Ctrl-C, and a ξ where the encoding has none, as on Windows."""

import codecs
import io
import signal
import sys
import threading
import unicodedata

_HANDLER = "streamest.spell_out"
_PLAIN = {"−": "-", "≥": ">=", "≤": "<=", "≈": "~", "→": "->", "±": "+/-", "×": "x", "√": "sqrt", "∞": "inf"}


def spell_out_missing_characters() -> None:
    """From now on, standard output and error write xi for a ξ that they cannot encode, and never fail."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def print_as_utf8() -> None:
    """For output that is a file's content, whose encoding is not the computer's to choose."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    if character in _PLAIN:
        return _PLAIN[character]
    if (simpler := unicodedata.normalize("NFKD", character)) != character:
        mark = "^" if "SUPERSCRIPT" in unicodedata.name(character, "") else ""
        return mark + "".join(_in_ascii(part) for part in simpler if not unicodedata.combining(part))
    if character.isascii():
        return character
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    return character.encode("ascii", "backslashreplace").decode()


def repeat_lost_interrupts() -> None:
    """Python only prints a Ctrl-C that lands in a finaliser, and runs on. Raise that one again."""
    report = sys.unraisablehook

    def hook(lost: "sys.UnraisableHookArgs") -> None:
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        else:
            report(lost)

    sys.unraisablehook = hook
