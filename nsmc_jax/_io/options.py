"""The keywords before 'begin' and after 'end', which cdd and lrs find anywhere on a line."""

import itertools
import operator
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nsmc_jax._io.text import PolytopeFileError, warn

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


class Keyword(NamedTuple):
    match: re.Match[str]
    word: str  # Its first word, without any row numbers.
    line: int
    alone: bool  # Whether its line holds only keywords. Otherwise it may be part of a sentence.
    after_end: bool


def find_keywords(text: str, first_line: int, after_end: bool) -> Iterator[Keyword]:
    has_prose = [re.search("[a-z]", _KEYWORD.sub("", line)) for line in text.split("\n")]
    index, position = 0, 0
    for match in _KEYWORD.finditer(text):
        index, position = index + text.count("\n", position, match.start()), match.start()
        word = match[0].split()[0]
        yield Keyword(match, word, first_line + index, not has_prose[index], after_end)


def read_options(
    path: str, raw: str, keywords: list[Keyword], count: int
) -> tuple[bool, np.ndarray, bool]:
    """The file's `vertices`, `linearity` and `nonnegative`. `raw` is its text with the comments."""
    vertices = _has_vertices(path, raw, keywords)
    linearity = _linearity(path, raw, keywords, count)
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
    return vertices, linearity, bool(nonnegative)


def _has_vertices(path: str, raw: str, keywords: list[Keyword]) -> bool:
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


def _linearity(path: str, raw: str, keywords: list[Keyword], count: int) -> np.ndarray:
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
