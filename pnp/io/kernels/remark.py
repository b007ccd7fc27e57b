"""The remark by which a file says that its kernel is an estimate. It is the same plain text in
every format, within the file's first or last few kilobytes."""

from __future__ import annotations

import re
from pathlib import Path

_REMARK = re.compile(rb"estimated kernel with relative error (\d{1,3}(?:\.\d+)?)")
_REACH = 4096


def remark_on(relative_error: float) -> str:
    return f"estimated kernel with relative error {relative_error:.6f}"


def read_relative_error(file: Path) -> float:
    """0 if the file has no remark."""
    if file.is_dir():
        return 0.0
    with file.open("rb") as stream:
        head = stream.read(_REACH)
        stream.seek(max(file.stat().st_size - _REACH, 0))
        match = _REMARK.search(stream.read()) or _REMARK.search(head)
    return float(match[1]) if match else 0.0
