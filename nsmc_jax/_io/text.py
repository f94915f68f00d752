"""From bytes to text, and from words to numbers."""

import codecs
import math
import re
from fractions import Fraction
from reprlib import repr as quote

from nsmc_jax._status import warn_at_caller

# These limits turn a wrong file into a message, where it would exhaust memory or patience.
MAX_BYTES = 128 * 2**20
MAX_LINES = 1_000_000
MAX_DIGITS = 4000  # Of a decimal, a numerator or a denominator; also the largest exponent.

_MAX_EXPONENT_DIGITS = 20  # Longer ones are refused unread, since `int` has a limit of its own.
_FLOAT_RANGE = 1e300  # Within this and its reciprocal, `float` neither overflows nor loses digits.

# What editors add or substitute: invisible marks, the DOS end of file, the typographic minus.
_TYPOGRAPHY = {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-"}
_NUMBER = re.compile(r"[+-]?(?:(\d+)/(\d+)|(\d+(?:\.\d*)?|\.\d+)(?:e([+-]?\d+))?)", re.ASCII)


class PolytopeFileError(ValueError):
    """A file that cannot be read as a polytope.

    Args:
        path: The name of the file.
        line: Counted from 1, or None.
        reason: What is wrong there.

    Example:
        >>> print(nsmc.PolytopeFileError("cube.ine", 3, "a row is too short"))
        cube.ine, line 3: a row is too short
    """

    def __init__(self, path: str, line: int | None, reason: str) -> None:
        super().__init__(path, line, reason)
        self.path, self.line, self.reason = path, line, reason

    def __str__(self) -> str:
        return f"{self.path}{f', line {self.line}' if self.line else ''}: {self.reason}"


class PolytopeFileWarning(UserWarning):
    """A file that can be read, but may not say what its author meant.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=nsmc.PolytopeFileWarning):
        ...     body = nsmc.read_polytope("examples/birkhoff5.ine")  # which would now raise
        >>> body.ambient_dim
        16
    """


def warn(path: str, line: int, reason: str) -> None:
    warn_at_caller(f"{path}, line {line}: {reason}", PolytopeFileWarning)


def read_text(path: str) -> str:
    """The file in lower case, with one kind of line end."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise PolytopeFileError(path, None, f"the file is over the limit of {MAX_BYTES >> 20} MiB")
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        number = text.count("\n", 0, text.index("\0")) + 1
        raise PolytopeFileError(path, number, "a NUL byte; is the file compressed or not text?")
    if not text.strip():
        raise PolytopeFileError(path, 1, "the file is empty")
    if text.count("\n") > MAX_LINES:
        raise PolytopeFileError(path, None, f"the file is over the limit of {MAX_LINES:,} lines")
    return text.translate(str.maketrans(_TYPOGRAPHY)).lower()


def _decode(data: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            return data.decode(encoding, errors="replace")
    for encoding in ("utf-16-le", "utf-16-be"):
        # Without a mark, the zero bytes of ASCII characters give away the byte order.
        zeros = data[encoding.endswith("le") :: 2].count(0)
        if zeros > len(data) // 4:
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Only comments can hold other than ASCII, so the choice of code page changes no number.
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def split_number(word: str) -> tuple[float, int]:
    """A number as (m, e) with value m 2^e, so that it may lie outside the range of a float."""
    if word.lstrip("+-") in ("inf", "infinity"):
        return float(word), 0
    match = _NUMBER.fullmatch(word)
    if not match:
        hint = "; use a decimal point, and spaces between numbers" if "," in word else ""
        raise ValueError(f"{quote(word)} is not a number{hint}")
    numerator, denominator, digits, power = match.groups("")
    if max(len(numerator), len(denominator), len(digits)) > MAX_DIGITS:
        raise ValueError(f"{quote(word)} is over the limit of {MAX_DIGITS} digits")
    if power and (len(power) > _MAX_EXPONENT_DIGITS or abs(int(power)) > MAX_DIGITS):
        raise ValueError(f"the exponent of {quote(word)} is over the limit of {MAX_DIGITS}")
    if denominator and not int(denominator):
        raise ValueError(f"{quote(word)} divides by zero")
    if digits and 1 / _FLOAT_RANGE < abs(value := float(word)) < _FLOAT_RANGE:
        return math.frexp(value)
    top, bottom = Fraction(word).as_integer_ratio()
    shift = top.bit_length() - bottom.bit_length() if top else 0
    mantissa, rest = math.frexp((top << max(-shift, 0)) / (bottom << max(shift, 0)))
    return mantissa, shift + rest
