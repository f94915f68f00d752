"""Printing that survives closed pipes, full disks and narrow encodings."""

import contextlib
import sys


def write(text: str) -> bool:
    """Print a result, and say whether that worked."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if "±".encode(encoding, errors="ignore") == b"":
        text = text.replace("±", "+/-")
    try:
        print(text, flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            say(f"cannot write the result: {error.strerror}")
        return False
    return True


def say(message: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"nsmc: {message}", file=sys.stderr)
