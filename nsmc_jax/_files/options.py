"""The keywords before 'begin' and after 'end', which cdd and lrs find anywhere on a line."""

import itertools
import operator
import re

import numpy as np

from nsmc_jax._files.text import PolytopeFileError, warn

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
_HIDDEN = re.compile(rf"^\s?[*#%].*\s{_LINEARITY}[ \t]+\d", re.M)


def read_options(path: str, raw: str, sections: list[tuple[int, str]], count: int) -> tuple:
    """`Table`'s last fields, from each section's first line and text. `raw` has comments too."""
    kind, stated, doubtful, nonnegative, linearity = "", "", 0, 0, np.zeros(count, bool)
    for after, (first, text) in enumerate(sections):
        prose = [re.search("[a-z]", _KEYWORD.sub("", line)) for line in text.split("\n")]
        line, position = first, 0
        for match in _KEYWORD.finditer(text):
            line, position = line + text.count("\n", position, match.start()), match.start()
            word, alone = match[0].split()[0], not prose[line - first]
            named = match["kind"] or ("v" if word == "hull" else "")
            if match["linearity"] and (alone or match["rows"]):
                rows = _rows(path, line, word, match["rows"], count)
                if np.delete(linearity, rows).any():
                    effect = "adds to the first in cdd, not lrs" if after else "replaces the first"
                    warn(path, line, f"a second linearity list, which {effect}")
                linearity &= bool(after)
                linearity[rows] = True
            elif match["other_set"] and after:
                reason = f"{word!r} is not supported; remove it to measure the rows as they stand"
                raise PolytopeFileError(path, line, reason)
            elif named and stated not in ("", named) and (alone or (match["kind"] and not after)):
                raise PolytopeFileError(path, line, "the file names both representations")
            elif named and not after and (alone or match["kind"]):
                kind, stated, doubtful = named, named if alone else stated, 0
            elif word == "hull" and (alone or not after):
                doubtful = line
            elif word == "nonnegative" and not after:
                nonnegative = line
                if not alone:
                    warn(path, line, "'nonnegative' among other words adds x >= 0, as in lrs")
            elif word == "nonnegative" or named not in ("", kind or "h"):
                warn(path, line, f"{match[0]!r} is ignored here; lrs reads it only before 'begin'")
            elif alone and not named:
                warn(path, line, f"{word!r} is ignored; all that the rows describe is measured")
    if doubtful and kind != "v":
        kind = kind or "v"
        warn(path, doubtful, f"cdd and lrs differ on this 'hull'; using the {kind.upper()} format")
    if not kind and (path.lower().endswith(".ext") or "v-representation" in raw):
        warn(path, 1, "there is no 'V-representation' line, so the rows are read as inequalities")
    if nonnegative and kind == "v":
        warn(path, nonnegative, "'nonnegative' is ignored, since it applies only to inequalities")
    if hidden := _HIDDEN.search(raw):
        line = raw.count("\n", 0, hidden.end()) + 1
        warn(path, line, "the equalities in this comment are ignored, though cdd may read them")
    return kind == "v", linearity, bool(nonnegative)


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
