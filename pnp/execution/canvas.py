"""Where the windows of a result are gathered: in memory, or on disk so that a run can go on."""

from __future__ import annotations

import json
import math
import os
import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.blocks.planning import Grid
from pnp.operators import Box
from pnp.runtime.disk import forget, mapped
from pnp.solving.outcome import UNFINISHED

VERSION = 1


class Canvas:
    """`done` has the report of each finished window of the `grid`."""

    def __init__(self, image: Tensor, grid: Grid) -> None:
        self.image, self.grid = image, grid
        self.done: dict[int, dict[str, Any]] = {}

    def paint(self, index: int, box: Box, image: Tensor, report: dict[str, Any]) -> None:
        box.of(self.image).copy_(image)


class DiskCanvas(Canvas):
    """`stem`.f32 holds the samples. `stem`.ledger has a line that says what they belong to, and
    then one for each window, which is written once that window is safely on the disk. Each line
    and each window has a checksum.

    Intact earlier work is taken up if it has the same `mark`, and its windows are no larger."""

    def __init__(self, stem: Path, mark: str, shape: tuple[int, ...], grid: Grid) -> None:
        samples, self._ledger = stem.with_suffix(".f32"), stem.with_suffix(".ledger")
        head = {"version": VERSION, "mark": mark, "shape": list(shape)}
        whole = samples.is_file() and samples.stat().st_size == 4 * math.prod(shape)
        first, *lines = (_lines(self._ledger) if whole else []) or [{}]
        if head.items() <= first.items() and math.prod(first["grid"]) >= math.prod(grid):
            grid = tuple(first["grid"])
        else:
            lines = []
        stem.parent.mkdir(0o700, parents=True, exist_ok=True)  # the output may be private
        self._ledger.unlink(missing_ok=True)
        self._record(head | {"grid": grid}, *lines)
        samples.touch()
        with samples.open("r+b") as file:
            super().__init__(torch.from_numpy(mapped(file, shape, np.float32)), grid)
        intact = (line for line in lines if line["crc"] == self._crc(Box.spanning(line["box"])))
        self.done = {line["window"]: line["report"] for line in intact}

    def paint(self, index: int, box: Box, image: Tensor, report: dict[str, Any]) -> None:
        planes = zip(box.of(self.image).flatten(0, 1), image.flatten(0, 1), strict=True)
        for ours, theirs in planes:
            ours.copy_(theirs)
            forget()
        if report["stop_reason"] not in UNFINISHED:
            forget(flush=True)
            crc = self._crc(box)
            self._record({"window": index, "box": box.spans, "crc": crc, "report": report})

    def _crc(self, box: Box) -> int:
        crc = 0
        for plane in box.of(self.image).flatten(0, -3):
            crc = zlib.crc32(plane.contiguous().numpy(), crc)
            forget()
        return crc

    def _record(self, *lines: dict[str, Any]) -> None:
        with self._ledger.open("a", encoding="utf-8") as file:
            texts = (json.dumps(line) for line in lines)
            file.writelines(f"{zlib.crc32(text.encode()):08x} {text}\n" for text in texts)
            file.flush()
            os.fsync(file.fileno())


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _lines(ledger: Path) -> list[dict[str, Any]]:
    """Up to the first that is damaged, as the last is if the run was killed while writing it."""
    lines: list[dict[str, Any]] = []
    for line in ledger.read_bytes().splitlines() if ledger.is_file() else []:
        if line[:9] != b"%08x " % zlib.crc32(line[9:]):
            break
        lines.append(json.loads(line[9:]))
    return lines
