"""The grammar of .ine and .ext files: options, 'begin', a header, numbers, 'end', options.

The options are keywords, which cdd and lrs find anywhere on a line.
"""

import functools
import itertools
import operator
import re
import reprlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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
_LINEARITY = r"(?:linearity|equality|partial_enum\w*)"
_KEYWORD = re.compile(
    rf"""(?<!\S)(?:
    (?P<kind>[hv])[-_\u2010-\u2015\x96 \t]*representation\b
    | (?P<linearity>{_LINEARITY}):?(?![^\S\n]*[a-z]) (?P<rows>(?:[\s,]+[+-]?\d[^\s,]*)*)
    | (?:hull|nonnegative|truncate|bound|strict_inequality)(?!\S)
    | (?P<other_set>(?:project|preprojection|eliminate|extract)(?![^\S\n]*[a-z])|voronoi)(?!\S)
    )""",
    re.VERBOSE,
)
_COMMENTED_LINEARITY = re.compile(rf"^\s?[*#%].*\s{_LINEARITY}[ \t]+\d", re.M)
_MISPLACED = "is ignored here; lrs reads it only before 'begin'"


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
    raw = read_text(path)  # with the comments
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
        *_find_keywords(text[: begin.start()], first_line=1, after_end=False),
        *_find_keywords(text[end.end() :], first_line=line_at(end.end()), after_end=True),
    ]
    vertices = _has_vertices(path, raw, keywords)
    linearity = _linearity(path, raw, keywords, len(starts))
    options = vertices, linearity, _is_nonnegative(path, keywords, vertices)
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


class _Keyword(NamedTuple):
    match: re.Match[str]
    word: str  # Its first word, without any row numbers.
    line: int
    alone: bool  # Whether its line holds only keywords. Otherwise it may be part of a sentence.
    after_end: bool


def _find_keywords(text: str, first_line: int, after_end: bool) -> Iterator[_Keyword]:
    has_prose = [re.search("[a-z]", _KEYWORD.sub("", line)) for line in text.split("\n")]
    index, position = 0, 0
    for match in _KEYWORD.finditer(text):
        index, position = index + text.count("\n", position, match.start()), match.start()
        word = match[0].split()[0]
        yield _Keyword(match, word, first_line + index, not has_prose[index], after_end)


def _is_nonnegative(path: str, keywords: list[_Keyword], vertices: bool) -> bool:
    """Whether the file adds x >= 0. Any other keyword that would change the set is reported."""
    nonnegative = 0  # its line
    for match, word, line, alone, after_end in keywords:
        if match["kind"] or match["linearity"] or word == "hull":
            continue
        if match["other_set"] and after_end:
            reason = f"{word!r} is not supported; remove it to measure the rows as they stand"
            raise PolytopeFileError(path, line, reason)
        if word == "nonnegative" and after_end:
            warn(path, line, f"{word!r} {_MISPLACED}")
        elif word == "nonnegative":
            nonnegative = line
            if not alone:
                warn(path, line, "'nonnegative' among other words adds x >= 0, as in lrs")
        elif alone:
            warn(path, line, f"{word!r} is ignored; all that the rows describe is measured")
    if nonnegative and vertices:
        warn(path, nonnegative, "'nonnegative' is ignored, since it applies only to inequalities")
    return bool(nonnegative)


def _has_vertices(path: str, raw: str, keywords: list[_Keyword]) -> bool:
    kind = stated = ""  # "h" or "v": the last one named, and the last with a line to itself
    doubtful_hull = 0  # the line of a 'hull' that only one of cdd and lrs reads
    for match, word, line, alone, after_end in keywords:
        if not (named := "v" if word == "hull" else match["kind"]):
            continue
        meant = alone or (match["kind"] and not after_end)
        if meant and stated not in ("", named):
            raise PolytopeFileError(path, line, "the file names both representations")
        if meant and not after_end:
            kind, stated, doubtful_hull = named, named if alone else stated, 0
        elif word == "hull" and (alone or not after_end):
            doubtful_hull = line
        elif named != (kind or "h"):
            warn(path, line, f"{match[0]!r} {_MISPLACED}")
    if doubtful_hull and kind != "v":
        kind = kind or "v"
        reason = f"cdd and lrs differ on this 'hull'; using the {kind.upper()} format"
        warn(path, doubtful_hull, reason)
    if not kind and (path.lower().endswith(".ext") or "v-representation" in raw):
        warn(path, 1, "there is no 'V-representation' line, so the rows are read as inequalities")
    return kind == "v"


def _linearity(path: str, raw: str, keywords: list[_Keyword], count: int) -> np.ndarray:
    linearity = np.zeros(count, bool)
    for match, word, line, alone, after_end in keywords:
        if match["linearity"] and (alone or match["rows"]):
            rows = _rows(path, line, word, match["rows"], count)
            if np.delete(linearity, rows).any():
                effect = "adds to the first in cdd, not lrs" if after_end else "replaces the first"
                warn(path, line, f"a second linearity list, which {effect}")
            linearity &= after_end
            linearity[rows] = True
    if commented := _COMMENTED_LINEARITY.search(raw):
        line = raw.count("\n", 0, commented.end()) + 1
        warn(path, line, "the equalities in this comment are ignored, though cdd may read them")
    return linearity


def _rows(path: str, line: int, word: str, text: str, count: int) -> list[int]:
    """The indices in a list that starts with its length, and ends with a line."""
    lists = itertools.accumulate(map(str.split, text.replace(",", " ").split("\n")), operator.iadd)
    words = next((words for words in lists if words[:1] == [str(len(words) - 1)]), [""])
    if not all(re.fullmatch(r"\d{1,18}", number) for number in words):
        raise PolytopeFileError(path, line, f"{word!r} takes a count, then that many row numbers")
    if outside := [row for row in words[1:] if not 1 <= int(row) <= count]:
        reason = f"{word} names row {outside[0]}, but the rows run from 1 to {count}"
        raise PolytopeFileError(path, line, reason)
    return [int(row) - 1 for row in words[1:]]
