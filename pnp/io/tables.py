"""A table as CSV, Markdown or LaTeX, in which text stays text and is never markup or a formula."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pnp.io.paths import writing

SUFFIXES = (".csv", ".md", ".tex")
_OUR_FLAG = r"--[a-z]+ [a-z]+\Z"  # a label in the papers' tables, which scripts look up
_FORMULA = re.compile(rf"(?!{_OUR_FLAG})\s*[=+\-@]|[\t\r\n]")  # what a spreadsheet would evaluate
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MARKDOWN = re.compile(r"[\\|*`<>\[\]~$&]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # these would belong to the \\ before them
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


@dataclass(frozen=True)
class Table:
    """`name` is its file's stem. A cell of None is empty."""

    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]

    def csv(self) -> str:
        """With every digit. Text that begins as a formula does gets an apostrophe before it."""
        text = io.StringIO()
        csv.writer(text).writerows(
            [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
            for row in (self.columns, *self.rows)
        )
        return text.getvalue()

    def markdown(self) -> str:
        lines = [[_markdown(cell) for cell in row] for row in (self.columns, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        padded = (" | ".join(map(str.ljust, line, widths)) for line in lines)
        return f"{_markdown(self.title)}\n\n" + "".join(f"| {line} |\n" for line in padded)

    def latex(self) -> str:
        """A `tabular` that needs no package, under the title as a comment."""
        head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in (self.columns, *self.rows))
        sides = "".join(
            "l" if any(isinstance(row[index], str) for row in self.rows) else "r"
            for index in range(len(self.columns))
        )
        lines = [f"% {_shown(self.title)}", rf"\begin{{tabular}}{{{sides}}}", r"\hline", head]
        return "\n".join([*lines, r"\hline", *body, r"\hline", r"\end{tabular}", ""])

    def write(self, path: Path) -> None:
        """In the format that the suffix names."""
        text = {".csv": self.csv, ".md": self.markdown, ".tex": self.latex}[path.suffix.lower()]()
        with writing(path) as temporary:
            temporary.write_bytes(text.encode(errors="backslashreplace"))


def _shown(cell: object) -> str:
    """On one line, and rounded for a reader."""
    if isinstance(cell, float):
        return format(cell, ".2f" if 1 <= abs(cell) < 1e6 else ".3f" if 0.1 <= cell < 1 else ".3g")
    return "" if cell is None else _CONTROLS.sub(lambda code: ascii(code[0])[1:-1], str(cell))


def _markdown(cell: object) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _shown(cell))


def _latex(cell: object) -> str:
    return re.sub("-(?=-)", "-{}", _shown(cell).translate(_LATEX))
