"""The grammar of .ine and .ext files: options, 'begin', a header, numbers, 'end', options."""

import functools
import re
import reprlib
from typing import NamedTuple

import numpy as np

from nsmc_jax._io.options import find_keywords, read_options
from nsmc_jax._io.text import PolytopeFileError, read_text, split_number, warn

# The table is dense, and is factorised on the host.
MAX_DIM = 2000
MAX_ENTRIES = 10_000_000

_CACHED_WORDS = 4096  # Most files repeat a few numbers, such as 0 and 1, which are parsed once.

# A mark inside a word, as in 2*3, starts no comment, nor do the stars that lrs writes for a count.
_COMMENT = re.compile(r"[*#%](?<!\S.)(?!\*\*+\s*\d+\s+(integer|rational|real)\s*$).*", re.M)
_BEGIN = re.compile(r"(?<!\S)begin(?=\s+[\d*])|^[^\S\n]*begin(?=\s*$)", re.M)
_HEADER = re.compile(r"\s*(\*+|\S*)\s*(\S*)\s*(\S*)")
_SIZES = re.compile(r"(\d{1,18}|\*+) (\d{1,18}) (?:integer|rational|real)\D*", re.ASCII)
_END = re.compile(r"end(?<!\S...)\b")


class PolytopeFile(NamedTuple):
    """The contents of a file. Entry (i, j) is `mantissas[i, j] * 2 ** exponents[i, j]`."""

    path: str
    mantissas: np.ndarray
    exponents: np.ndarray
    words: list[str]  # The entries as written, row by row.
    lines: np.ndarray  # Where each row starts.
    vertices: bool  # Whether the rows are points and rays, or else inequalities.
    linearity: np.ndarray  # Which rows are equalities or lines.
    nonnegative: bool


def parse(path: str) -> PolytopeFile:
    raw = read_text(path)
    text = _COMMENT.sub("", raw)

    def line_at(position: int) -> int:
        return text[:position].rstrip().count("\n") + 1

    if not (begin := _BEGIN.search(text)):
        raise PolytopeFileError(path, line_at(len(text)), "the file ends with no 'begin' line")
    header, end = _HEADER.match(text, begin.end()), _END.search(text, begin.end())
    if not header or not end:
        reason = "the file ends with no 'end'; is it cut off?"
        raise PolytopeFileError(path, line_at(len(text)), reason)
    if second := _BEGIN.search(text, end.end()):
        reason = "a second 'begin'; a file holds one polytope"
        raise PolytopeFileError(path, line_at(second.end()), reason)
    first = line_at(header.end())
    count, width = _sizes(path, first, " ".join(header.groups()))
    words, entries, lines = _numbers(path, first, text[header.end() : end.start()])
    _check_layout(path, first, lines, count, width)
    entries, starts = entries.reshape(-1, width), lines[::width]
    keywords = [
        *find_keywords(text[: begin.start()], first_line=1, after_end=False),
        *find_keywords(text[end.end() :], first_line=line_at(end.end()), after_end=True),
    ]
    options = read_options(path, raw, keywords, len(starts))
    return PolytopeFile(path, entries["mantissa"], entries["exponent"], words, starts, *options)


def _sizes(path: str, line: int, header: str) -> tuple[int | None, int]:
    """The numbers of rows, if that is given, and of columns."""
    if not (match := _SIZES.fullmatch(header)):
        reason = "expected 'ROWS COLUMNS integer|rational|real' after 'begin'"
        raise PolytopeFileError(path, line, f"{reason}, found {reprlib.repr(header)}")
    count, width = int(match[1]) if match[1].isdigit() else None, int(match[2])
    if not 1 <= width - 1 <= MAX_DIM:
        reason = f"the dimension, {width - 1}, is outside the limits of 1 to {MAX_DIM}"
        raise PolytopeFileError(path, line, reason)
    if (count or 0) * width > MAX_ENTRIES:
        reason = f"{count} rows of {width} are over the limit of {MAX_ENTRIES:,} entries"
        raise PolytopeFileError(path, line, reason)
    return count, width


def _numbers(path: str, first: int, text: str) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The entries as words and as numbers, and the line of each."""
    convert = functools.lru_cache(_CACHED_WORDS)(split_number)
    words: list[str] = []
    values: list[tuple[float, int]] = []
    lines: list[int] = []
    for number, line in enumerate(text.split("\n"), first):
        words += (new := line.split(maxsplit=MAX_ENTRIES))
        if len(words) > MAX_ENTRIES:
            raise PolytopeFileError(path, number, f"over the limit of {MAX_ENTRIES:,} entries")
        try:
            values += map(convert, new)
        except ValueError as error:
            raise PolytopeFileError(path, number, str(error)) from None
        lines += [number] * len(new)
    return words, np.fromiter(values, [("mantissa", float), ("exponent", "i4")]), np.array(lines)


def _check_layout(path: str, first: int, lines: np.ndarray, count: int | None, width: int) -> None:
    """Any layout will do if the total is right. If not, line ends must show that no row is cut."""
    lengths = np.unique_counts(lines).counts
    # With a line for each row, two odd ones mean that a lost and an extra number cancel.
    shifted = len(lengths) == count != 2 and np.count_nonzero(lengths != width) == 2
    if len(lines) / width == count and not shifted:
        return
    stops = lengths.cumsum()
    starts = stops - lengths
    # A row may wrap and a line may hold whole rows, but not parts of two.
    mixed = (starts // width < (stops - 1) // width) & (starts % width + stops % width > 0)
    if len(set(lengths)) == 1 and lengths[0] != width and len(lengths) == count:
        reason = f"the header says {width} columns, but every line has {lengths[0]} numbers"
        raise PolytopeFileError(path, first, reason)
    if mixed.any() or len(lines) % width:
        start = starts[mixed][0] if mixed.any() else len(lines)
        found = start % width or lengths[mixed][0]
        reason = f"the row has {found} numbers, but the header says {width} columns"
        total = f"{len(lines)} numbers in all" + (f", for {count} rows" if count else "")
        raise PolytopeFileError(path, int(lines[start - start % width]), f"{reason} ({total})")
    if count is not None:
        present = f"{len(lines) // width} are present; using the rows present"
        warn(path, first, f"the header says {count} rows, but {present}")
