"""Kernels as text: what spreadsheets, NumPy, pandas, R and MATLAB save, and what people type."""

from __future__ import annotations

import csv
import re

import numpy as np

from pnp.errors import InputError, notes
from pnp.io.kernel_shapes import check_size
from pnp.io.source import Unusable
from pnp.io.values import parse_number

Row = tuple[int, list[str]]  # a line's number and its cells

_NUMERIC = re.compile(r"[-+−(]?[.,]?\d[-+−\d.,eE/%\s'’)]*|[-+]?(nan|inf)|#\S+[!?A]", re.I)
_COMMENT = re.compile(r"^\s*(%|//|sep=).*|(^|\s)#(?![A-Z/0]+[!?A]).*")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def parse(text: str) -> np.ndarray:
    """The table of numbers in a text, less its titles, labels and empty margins."""
    rows = _without_labels(_split(_lines(text)))
    check_size((len(rows), len(rows[0][1])))
    mark = _decimal_mark(rows)
    return np.array([[_number(cell, mark, line) for cell in cells] for line, cells in rows])


def _lines(text: str) -> list[tuple[int, str]]:
    if literal := re.search(r"\[[-+\d\s.,;eE/\[\]]*\]", text):
        outside = text[: literal.start()] + text[literal.end() :]
        if not re.search(r"(?m)^[\s\[\"]*[-+.\d]", outside):  # a Python, JSON or MATLAB matrix
            nested = literal[0].count("[") > 1
            body = literal[0].replace("\n", " ") if nested else literal[0]
            text = re.sub(r"\]\s*,?|;", "\n", body).replace("[", " ")
    lines = enumerate((_COMMENT.sub("", line) for line in text.split("\n")), 1)
    return [(number, line) for number, line in lines if line.strip(' \t\xa0,;|"')]


def _split(lines: list[tuple[int, str]]) -> list[Row]:
    """Cut each line at the delimiter that the lines of numbers use."""
    numeric = [line for _, line in lines if not re.search(r"[^\W\deE]", line)]
    numeric = numeric or [line for _, line in lines[-1:]]
    bare = "\n".join(re.sub(r'"[^"]*"', "0", line).strip(" ").rstrip(";") for line in numeric)
    delimiter = next((mark for mark in ";|" if mark in bare), None)
    if delimiter is None and "\t" in bare and not re.search(r",\t|\t,", bare):
        delimiter = "\t"
    if delimiter is None and "," in bare and not re.search(r"\d[^\S\n]+[-+−]?\d+(?!\d)", bare):
        delimiter = ","
        if re.fullmatch(r"(0,\d+\n?)+", bare) and len(numeric) > 1:
            raise Unusable("its commas could be decimal marks or delimiters; use decimal points")
    if delimiter is None or (delimiter == "\t" and re.search(r"\d +\d", bare)):
        return [(n, [c.strip("\"';") for c in line.rstrip("; ").split()]) for n, line in lines]
    rows = []
    for number, line in lines:
        cells = next(csv.reader([line.rstrip("; ")], delimiter=delimiter, skipinitialspace=True))
        rows.append((number, [cell.strip().strip("'").strip() for cell in cells]))
    return rows


def _without_labels(rows: list[Row]) -> list[Row]:
    def is_text(row: Row) -> bool:
        cells = [cell for cell in row[1] if cell]
        words = sum(not _NUMERIC.fullmatch(cell) for cell in cells)
        short = len(cells) < longest - 1 and not _NUMERIC.fullmatch(cells[0] if cells else "")
        return words == len(cells) or (words > 1 and 2 * words >= len(cells)) or short

    longest = max((sum(map(bool, cells)) for _, cells in rows), default=0)
    body = [index for index, row in enumerate(rows) if not is_text(row)]
    if not body:
        raise Unusable("it holds no table of numbers; save one row of taps a line")
    skipped = [line for line, _ in rows[: body[0]] + rows[body[-1] + 1 :]]
    rows = rows[body[0] : body[-1] + 1]
    if len(rows) > 2 and not _is_labelled(rows) and _is_labelled(rows[-1:]):
        raise Unusable(f"line {rows[-1][0]} starts with a label; remove any totals")
    width = max(len(cells) for _, cells in rows)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    used = [column for column in range(width) if any(cells[column] for _, cells in rows)]
    rows = [(line, [cells[column] for column in used]) for line, cells in rows]
    top, left = rows[0][1], [cells[0] for _, cells in rows]
    if not top[0] and _counts(top[1:]):  # an empty corner, with numbered columns beside it
        skipped.append(rows[0][0])
        rows = [(line, cells[1:]) for line, cells in rows[1:]] or rows
    elif len(rows) == len(top) + 1 > 3 and _counts(top):
        skipped.append(rows.pop(0)[0])
    elif _is_labelled(rows) or (len(top) == len(rows) + 1 > 3 and _counts(left)):
        notes.info("the kernel's first column is taken as labels")
        rows = [(line, cells[1:]) for line, cells in rows]
    if skipped:
        notes.info(f"the kernel's titles and labels on lines {sorted(skipped)[:9]} are skipped")
    return rows


def _is_labelled(rows: list[Row]) -> bool:
    return all(cells[0] and not _NUMERIC.fullmatch(cells[0]) for _, cells in rows)


def _counts(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or 1."""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _decimal_mark(rows: list[Row]) -> str:
    """A point or a comma: the mark that some cell cannot be using to group thousands."""
    cells = [(line, cell) for line, row in rows for cell in row]
    for mark, other in (".,", ",."):
        if any(mark in cell and not _GROUPED[other].fullmatch(cell) for _, cell in cells):
            return mark
        if any(mark in cell and cell.count(mark) > 1 for _, cell in cells):
            return other
    for line, cell in cells:
        if "," in cell and "." in cell:
            return "." if cell.rindex(".") > cell.rindex(",") else ","
        if "," in cell and any("," not in other for _, other in cells):
            raise Unusable(f"line {line}: {cell!r} is ambiguous; save it without grouped thousands")
    return "."


def _number(cell: str, mark: str, line: int) -> float:
    if not cell:
        raise Unusable(f"line {line} has an empty cell or too few; give every tap, zeros too")
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell)
    text = re.sub(r"^\((.*)\)$", r"-\1", text)  # an accountant's minus
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    try:
        return parse_number(text.replace(",", "."))
    except InputError:
        raise Unusable(f"line {line}: {cell[:40]!r} is not a finite number; correct it") from None
