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
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def parse(text: str) -> np.ndarray:
    """The table of numbers in a text, less its titles, labels and empty margins."""
    lines = _lines(text)
    delimiter = _delimiter([line for _, line in lines])
    rows = _without_labels(_trimmed([(n, _cells(line, delimiter)) for n, line in lines]))
    check_size((len(rows), len(rows[0][1])))
    mark = _decimal_mark(rows, delimiter)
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


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter that the lines of numbers use; None for spaces."""
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)] or lines[-1:]
    bare = "\n".join(re.sub(r'"[^"]*"', "0", line).strip(" ").rstrip(";") for line in numeric)
    spaced = re.search(r"\d +[-+−]?\d", bare)
    if ";" in bare or "|" in bare:
        return ";" if ";" in bare else "|"
    if "\t" in bare and not re.search(r",\t|\t,", bare):
        return None if spaced or "\t\t" in bare.replace("\t\n", "") else "\t"
    if "," not in bare or spaced:
        return None
    if len(numeric) > 1 and all(re.fullmatch(r"0,\d+", line) for line in bare.split("\n")):
        raise Unusable("its commas could be decimal marks or delimiters; use decimal points")
    return ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip("; ")
    if delimiter is None:
        return [cell.strip("\"'") for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'").strip() for cell in cells]


def _trimmed(rows: list[Row]) -> list[Row]:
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
    if body[0] and set(rows[0][1]) == {"-"} and not any("-" in cells for _, cells in rows[1:]):
        raise Unusable(
            f"line {rows[0][0]}: its dashes could be units or zeros; delete it or write 0"
        )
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


def _decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    """A point or a comma: the mark that some cell cannot be using to group thousands."""
    cells = [(line, cell) for line, row in rows for cell in row]
    marked = [(line, cell) for line, cell in cells if "." in cell or "," in cell]
    for _, cell in marked:
        last = cell[max(cell.rfind("."), cell.rfind(","))]
        other = "," if last == "." else "."
        if cell.count(last) > 1:
            return other
        if other in cell or not _GROUPED[other].fullmatch(cell):
            return last
    # Only cells like 1,400 are left. If all are so, either reading gives the same kernel.
    for line, cell in marked if len(marked) < len(cells) else ():
        if "," in cell or delimiter in (";", "\t"):
            raise Unusable(
                f"line {line}: the mark in {cell!r} could group thousands or start decimals; "
                "save the numbers ungrouped, or with four decimals"
            )
    return "."


def _number(cell: str, mark: str, line: int) -> float:
    if not cell:
        raise Unusable(f"line {line} has an empty cell or too few; give every tap, zeros too")
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell)
    # Accounting formats write (1) or 1- for minus one, and a dash for zero.
    text = re.sub(r"^\((.*)\)$|^(.+)-$", r"-\1\2", "0" if text == "-" else text)
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    try:
        return parse_number(text.replace(",", "."))
    except InputError:
        raise Unusable(f"line {line}: {cell[:40]!r} is not a finite number; correct it") from None
