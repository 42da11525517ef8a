"""Cells of text to numbers: with decimal points or commas, and never by a guess."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

Line = tuple[int, str]

_WORDS = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_WORDS |= {word: float(word) for word in ("nan", "inf", "-inf", "+inf", "infinity", "-infinity")}


def _syntax(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}'’\u00a0 ]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+]?\d+)?\s?%?")


_SYNTAX = {".": _syntax(".", ","), ",": _syntax(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ",'’\u00a0 %"),
    ",": str.maketrans("dD,", "ee.", ".'’\u00a0 %"),
}


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return cell.lower() in _WORDS or any(syntax.fullmatch(cell) for syntax in _SYNTAX.values())


def to_numbers(
    lines: list[Line], split: Callable[[str], list[str]], path: str, what: str, most: int
) -> np.ndarray:
    """Convert the rows of a table, dropping empty columns at its sides."""
    point = _decimal_mark(lines, split, path, what)
    rows: list[np.ndarray] = []
    margin = count = 0
    for number, line in lines:
        cells = split(line)
        while cells and not cells[-1]:
            cells.pop()
        if not rows:
            margin = next((index for index, cell in enumerate(cells) if cell), 0)
        if not any(cells[:margin]):
            cells = cells[margin:]
        count += len(cells)
        if count > most:
            raise ValueError(f"{path} has more than the limit of {most:,} numbers for a {what}.")
        rows.append(_row(cells, point, f"{path}, line {number}"))
        if len(cells) != len(rows[0]):
            raise ValueError(
                f"{path}: line {number} has {len(cells)} numbers, and line {lines[0][0]} has "
                f"{len(rows[0])}. Give every row the same length."
            )
    return np.array(rows)


def _decimal_mark(
    lines: list[Line], split: Callable[[str], list[str]], path: str, what: str
) -> str:
    """Return how to read a cell such as 1,234. Cells that read one way only settle that."""
    if not any("," in "".join(split(line)) for _, line in lines if "," in line):
        return "."
    # Gains lie near 1, and a mask asks only what is zero: neither has marks for thousands.
    if what in ("gain", "mask"):
        return ""
    proven, doubtful = set(), None
    for number, line in lines:
        for cell in split(line):
            readings = [mark for mark, syntax in _SYNTAX.items() if syntax.fullmatch(cell)]
            if len(readings) == 1:
                proven.update(readings)
            elif readings and ("," in cell or "." in cell):
                doubtful = doubtful or (number, cell)
    if len(proven) == 1 or doubtful is None:
        return proven.pop() if len(proven) == 1 else ""
    raise ValueError(
        f'{path}, line {doubtful[0]} is ambiguous: the mark in "{doubtful[1]}" may be for decimals '
        "or for thousands. Use decimal points, and no marks for thousands."
    )


def _row(cells: list[str], point: str, where: str) -> np.ndarray:
    if point == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, dtype=np.float64)
    return np.array([_number(cell, point, where) for cell in cells])


def _number(cell: str, point: str, where: str) -> float:
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    for mark in point or (",." if "," in cell else "."):
        if _SYNTAX[mark].fullmatch(cell):
            value = float(cell.translate(_TO_PYTHON[mark]))
            return value / 100 if cell.endswith("%") else value
    if not cell:
        raise ValueError(f"{where} has an empty cell. Put a number there, 0 if that is meant.")
    raise ValueError(
        f"{where}: {cell[:40]!r} is not a number. Correct it, or start the line with #."
    )
