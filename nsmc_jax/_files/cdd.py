"""The grammar of .ine and .ext files."""

import functools
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nsmc_jax._files.text import (
    PolytopeFileError,
    PolytopeFileWarning,
    quote,
    read_lines,
    split_number,
)

MAX_DIM = 2000
MAX_ENTRIES = 10_000_000

_REPRESENTATION = re.compile(r"([hv])\s*[-_\u2010-\u2015\x96]?\s*representation\b")
_LINEARITY = re.compile(r"(linearity|equality|partial_enum)\b\s*($|[^\sa-z])")
_COMMENT = re.compile(r"[*#%]")
_COUNT = re.compile(r"\d{1,18}", re.ASCII)

Lines = Iterator[tuple[int, str]]


class Table(NamedTuple):
    """The contents of a file. Entry (i, j) is `mantissas[i, j] * 2 ** exponents[i, j]`."""

    path: str
    vertices: bool  # Whether the rows are points and rays, or else inequalities.
    mantissas: np.ndarray
    exponents: np.ndarray
    words: list[str]  # The entries as written, row by row.
    lines: list[int]  # Where each row starts.
    linearity: np.ndarray  # Which rows are equalities or lines.
    nonnegative: bool


def parse(path: str) -> Table:
    lines = read_lines(path)
    options = []
    for number, line in lines:
        words = _words(line, 2) if line.startswith("begin") else []
        if words[:1] == ["begin"] and (len(words) == 1 or words[1].isdigit()):
            break
        options.append((number, line))
    else:
        last = options[-1][0] if options else 1
        raise PolytopeFileError(path, last, "the file ends with no 'begin' line")
    count, width, number, rest = _header(path, number, line[len("begin") :], lines)
    words, values, starts = _rows(path, count, width, number, rest, lines)
    options += lines

    kind, nonnegative, linearity = None, False, np.zeros(len(starts), bool)
    for place, line in options:
        if match := _REPRESENTATION.match(line):
            if kind not in (None, match[1]):
                raise PolytopeFileError(path, place, "the file names both representations")
            kind = match[1]
        elif _LINEARITY.match(line):
            linearity[_linearity(path, place, _words(line), len(starts))] = True
        elif _words(line, 2) == ["nonnegative"]:
            nonnegative = True
        elif _words(line, 2) == ["begin"]:
            raise PolytopeFileError(path, place, "a second 'begin'; a file holds one polytope")
    if kind is None and path.lower().endswith(".ext"):
        _warn(f"{path}: there is no 'V-representation' line, so the rows are read as inequalities")
    if count not in (None, len(starts)):
        _warn(
            f"{path}, line {number}: the header says {count} rows, but {len(starts)} are "
            "present; using the rows present"
        )
    entries = np.fromiter(values, [("mantissa", float), ("exponent", np.int32)], len(values))
    entries = entries.reshape(-1, width)
    mantissas, exponents = entries["mantissa"], entries["exponent"]
    return Table(path, kind == "v", mantissas, exponents, words, starts, linearity, nonnegative)


def _warn(message: str) -> None:
    warnings.warn(message, PolytopeFileWarning, stacklevel=4)


def _words(line: str, limit: int = -1) -> list[str]:
    """The words before any comment. A mark inside a word, as in 2*3, starts none."""
    for mark in _COMMENT.finditer(line):
        if mark.start() == 0 or line[mark.start() - 1].isspace():
            return line[: mark.start()].split(maxsplit=limit)
    return line.split(maxsplit=limit)


def _header(path: str, number: int, line: str, lines: Lines) -> tuple[int | None, int, int, str]:
    """The numbers of rows and columns, the header's line, and what follows on that line."""
    words = _words(line, 3)
    while len(words) < 3:
        number, line = next(lines, (number, ""))
        if not line:
            raise PolytopeFileError(path, number, "the file ends before its header; is it cut off?")
        # lrs writes stars for a row count that it does not know yet.
        unknown = not words and re.fullmatch(r"\*{3,}\s*(\d+\s+(?:integer|rational|real))", line)
        words += ["*", *unknown[1].split()] if unknown else _words(line, 3 - len(words))
    rows, columns, kind, *rest = words
    sizes = (rows == "*" or _COUNT.fullmatch(rows)) and _COUNT.fullmatch(columns)
    if not sizes or kind not in ("integer", "rational", "real"):
        found = quote(" ".join(words[:3]))
        reason = f"expected 'ROWS COLUMNS integer|rational|real' after 'begin', found {found}"
        raise PolytopeFileError(path, number, reason)
    count, width = None if rows == "*" else int(rows), int(columns)
    if not 1 <= width - 1 <= MAX_DIM:
        reason = f"the dimension, {width - 1}, is outside the limits of 1 to {MAX_DIM}"
        raise PolytopeFileError(path, number, reason)
    if (count or 0) * width > MAX_ENTRIES:
        reason = f"{count} rows of {width} are over the limit of {MAX_ENTRIES:,} entries"
        raise PolytopeFileError(path, number, reason)
    return count, width, number, " ".join(rest)


def _rows(
    path: str, count: int | None, width: int, number: int, line: str, lines: Lines
) -> tuple[list[str], list[tuple[float, int]], list[int]]:
    """The entries up to 'end' as words and as numbers, and the line on which each row starts."""
    header, convert = number, functools.lru_cache(4096)(split_number)
    words: list[str] = []
    values: list[tuple[float, int]] = []
    starts: list[int] = []
    lengths = set()
    while True:
        new = _words(line, MAX_ENTRIES + 1)
        done = "end" in new
        new = new[: new.index("end")] if done else new
        if len(words) + len(new) > MAX_ENTRIES:
            raise PolytopeFileError(path, number, f"over the limit of {MAX_ENTRIES:,} entries")
        try:
            values += map(convert, new)
        except ValueError as error:
            raise PolytopeFileError(path, number, str(error)) from None
        # A row may wrap and a line may hold whole rows. A row that ends in the middle of a line
        # means a lost or an extra number, which would shift every entry after it.
        pending = len(words) % width
        if pending and (pending + len(new) > width or (done and pending + len(new) < width)):
            raise _ragged(path, starts[-1], pending + len(new) * done, width)
        if not pending and len(new) % width and (len(new) > width or done):
            raise _ragged(path, number, len(new), width)
        if new and not pending:
            starts += [number] * max(1, len(new) // width)
        words += new
        lengths.add(len(new))
        if done:
            break
        number, line = next(lines, (number, ""))
        if not line:
            raise PolytopeFileError(path, number, "the file ends with no 'end'; is it cut off?")
    lengths.discard(0)
    if count != len(starts) and len(lengths) == 1 and lengths != {width}:
        reason = f"the header says {width} columns, but every line has {lengths.pop()} numbers"
        raise PolytopeFileError(path, header, reason)
    return words, values, starts


def _ragged(path: str, number: int, found: int, width: int) -> PolytopeFileError:
    reason = f"the row has {found} numbers, but the header says {width} columns"
    return PolytopeFileError(path, number, reason)


def _linearity(path: str, number: int, words: list[str], num_rows: int) -> list[int]:
    numbers = [int(word) for word in words[1:] if _COUNT.fullmatch(word)]
    if not numbers or len(numbers) != len(words) - 1 or numbers[0] != len(numbers) - 1:
        reason = f"{quote(words[0])} takes a count and then that many row numbers, on one line"
        raise PolytopeFileError(path, number, reason)
    for row in numbers[1:]:
        if not 1 <= row <= num_rows:
            reason = f"{words[0]} names row {row}, but the rows run from 1 to {num_rows}"
            raise PolytopeFileError(path, number, reason)
    return [row - 1 for row in numbers[1:]]
