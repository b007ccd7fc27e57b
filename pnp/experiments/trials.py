"""Time a solver, and show results beside the clean image."""

from __future__ import annotations

import dataclasses
import time
from pathlib import Path
from typing import Any

from torch import Tensor

from pnp.errors import RunError
from pnp.io.figures import figure
from pnp.solvers import Result, Solver, solve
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
