"""Time a solver, and draw how solvers converge and what they reach."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from pnp.errors import RunError
from pnp.io.figures import figure
from pnp.solvers import Result, Solver, solve
from pnp.solvers.driver import Record
from pnp.solving.quality import psnr


def timed(problem: Any, solver: Solver, start: Tensor, sweeps: int, tol: float = 0.0) -> Result:
    """On a CPU the seconds are the process's own, so that other programs do not count."""
    clock = time.process_time if start.is_cpu else time.perf_counter
    began = clock()
    observers = [lambda state, record: record.update(seconds=clock() - began)]
    result = solve(problem, solver, start, max_sweeps=sweeps, tol=tol, observers=observers)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    if result.stop_reason == "failed":
        raise RunError(result.error or "the objective is not finite")
    return dataclasses.replace(result, seconds=result.history[-1]["seconds"])


def gallery(path: Path, clean: Tensor, images: dict[str, Tensor]) -> None:
    """1×C×H×W images in a row, each with its PSNR."""
    height = 3 * clean.shape[-2] / clean.shape[-1] + 0.4
    with figure(path, 3 * len(images), height) as drawing:
        for axes, (name, x) in zip(drawing.subplots(1, len(images)), images.items(), strict=True):
            pixels = x[0].clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).cpu().numpy()
            axes.imshow(pixels, interpolation="nearest")
            axes.set_title(f"{name}, {psnr(x[0], clean[0]):.1f} dB", fontsize=10)
            axes.set_axis_off()


def convergence(
    path: Path, panels: Mapping[str, Mapping[str, list[Record]]], shared: bool = True
) -> None:
    """A row for each panel of labelled histories: the objective, and any PSNR, against time.
    Unless they have a `shared` objective, each is measured against its own least value."""
    scored = any("psnr" in h[0] for panel in panels.values() for h in panel.values() if h)
    with figure(path, 6 + 5 * scored, 3.6 * len(panels)) as drawing:
        rows = drawing.subplots(len(panels), 1 + scored, squeeze=False)
        for row, (title, panel) in zip(rows, panels.items(), strict=True):
            least = min((r["objective"] for h in panel.values() for r in h), default=0)
            for history in panel.values():
                seconds, values = (
                    np.array([r[k] for r in history]) for k in ("seconds", "objective")
                )
                gaps = values - (least if shared else values.min(initial=np.inf))
                row[0].semilogy(seconds, np.where(gaps > 0, gaps, np.nan), ".-")
                if scored:
                    row[1].plot(seconds, [record["psnr"] for record in history], ".-")
            row[0].set_title(title, parse_math=False)
            for text in row[0].legend(row[0].lines, list(panel), fontsize="small").texts:
                text.set_parse_math(False)
            for axis, name in zip(row, ("objective above its least", "PSNR (dB)"), strict=False):
                axis.set(xlabel="seconds", ylabel=name)
