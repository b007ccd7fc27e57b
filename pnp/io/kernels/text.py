"""Kernels as text: what spreadsheets, NumPy, pandas, R and MATLAB save, and what people type."""

from __future__ import annotations

import csv
import re

import numpy as np

from pnp.errors import InputError, notes
from pnp.io.kernels.limits import check_size
from pnp.io.source import Unusable
from pnp.io.values import parse_number

Row = tuple[int, list[str]]  # a line's number and its cells

_NUMERIC = re.compile(r"[-+−(]?[.,]?\d[-+−\d.,eE/%\s'’)]*|-|[-+]?(nan|inf)|#\S+[!?A]", re.I)
_COMMENT = re.compile(r"^\s*(%|//|sep=).*|(^|\s)#(?![A-Z/0]+[!?A]).*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def parse(text: str) -> np.ndarray:
    """The table of numbers in a text, less its titles, labels and empty margins."""
    if literal := re.fullmatch(r"[^\[\n]*(\[[-+\d\s.,;eE/\[\]]*\])[^\[\n]*", text.strip()):
        body = literal[1].replace("\n", " ") if literal[1].count("[") > 1 else literal[1]
        text = re.sub(r"\]\s*,?|;", "\n", body).replace("[", " ")
    numbered = enumerate((_COMMENT.sub("", line).rstrip("; ") for line in text.split("\n")), 1)
    lines = {number: line for number, line in numbered if line.strip(' \t,;"')}
    delimiter = _delimiter(list(lines.values()))
    rows = _without_labels(_table([(n, _cells(line, delimiter)) for n, line in lines.items()]))
    _check_marks(rows, delimiter)
    return np.array([[_number(cell, line) for cell in row] for line, row in rows])


def _check_marks(rows: list[Row], delimiter: str) -> None:
    """Beside whole numbers, 1,400 may have its thousands grouped, unless another cell's mark
    cannot be. Where commas part the cells, a point is a decimal point."""
    cells = [(line, cell) for line, row in rows for cell in row]
    for mark in ",." if delimiter in ";\t" else ",":
        marked = [(line, cell) for line, cell in cells if mark in cell]
        if 0 < len(marked) < len(cells) and all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
            raise Unusable(
                f"line {marked[0][0]}: the mark in {marked[0][1]!r} could group thousands or "
                "start decimals; save the numbers ungrouped, or with four decimals"
            )


def _delimiter(lines: list[str]) -> str:
    """The one that the lines of numbers use. `csv.Sniffer` would take decimal commas for it."""
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)] or lines[-1:]
    bare = "\n".join(re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric)
    if len(numeric) > 1 and re.fullmatch(r"(0,\d+\n?)+", bare):
        raise Unusable("its commas could be decimal marks or delimiters; use decimal points")
    spaced = re.search(r"\d +[-+−]?\d|\d\t\t+\d", bare)
    return next((mark for mark in (";" if spaced else ";\t,") if mark in bare), " ")


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _table(rows: list[Row]) -> list[Row]:
    """The rows at one length, without the text above and below or the empty columns beside."""

    def is_text(cells: list[str]) -> bool:
        words = [not _NUMERIC.fullmatch(cell) for cell in cells if cell]
        return all(words) or (words[0] and len(words) < longest - 1)

    longest = max((sum(map(bool, cells)) for _, cells in rows), default=0)
    body = [index for index, (_, cells) in enumerate(rows) if not is_text(cells)]
    if not body:
        raise Unusable("it holds no table of numbers; save one row of taps a line")
    if skipped := [line for line, _ in rows[: body[0]] + rows[body[-1] + 1 :]]:
        notes.info(f"the kernel's text on lines {skipped[:9]} is skipped")
    rows = rows[body[0] : body[-1] + 1]
    used = {column for _, cells in rows for column, cell in enumerate(cells) if cell}
    first, end = min(used), max(used) + 1
    if first or any(len(cells) > end for _, cells in rows):
        notes.info(f"the kernel's empty outer columns are skipped, which leaves {end - first}")
    check_size((len(rows) - 1 or 1, end - first - 1 or 1))
    return [(line, (cells + [""] * (end - len(cells)))[first:end]) for line, cells in rows]


def _without_labels(rows: list[Row]) -> list[Row]:
    """Counts 0, 1, 2… are labels beside an empty corner, or round a square of fractions."""
    top, left = rows[0][1], [cells[0] for _, cells in rows]
    fractions = any(re.search("[.,]", cell) for _, cells in rows for cell in cells)
    corner = len(rows) > 1 and len(top) > 1 and not _NUMERIC.fullmatch(top[0]) and _counts(top[1:])
    header = fractions and len(rows) == len(top) + 1 > 3 and _counts(top)
    index = fractions and len(top) == len(rows) + 1 > 3 and _counts(left)
    index = index or all(cell and not _NUMERIC.fullmatch(cell) for cell in left)
    if corner or header:
        notes.info("the kernel's first row is taken as labels")
        rows = rows[1:]
    if corner or index:
        notes.info("the kernel's first column is taken as labels")
        rows = [(line, cells[1:]) for line, cells in rows]
    return rows


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or 1."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _number(cell: str, line: int) -> float:
    if not cell:
        raise Unusable(f"line {line} has an empty cell or too few; give every tap, zeros too")
    try:
        return parse_number(cell.replace(",", "."))
    except InputError:
        raise Unusable(f"line {line}: {cell[:40]!r} is not a plain number; correct it") from None
