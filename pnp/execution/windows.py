"""Restore a large image window by window, so that memory does not grow with it.

A window is a small image of its own: a core, and a halo that is cut off afterwards. Its open
boundary takes up the light from further away.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pnp.blocks.grid import partition
from pnp.blocks.planning import Windows
from pnp.errors import InputError, collected_warnings, each_warning_once, notes
from pnp.execution.stored import StoredImage
from pnp.operators import Box
from pnp.runtime import distributed
from pnp.runtime.disk import forget
from pnp.runtime.interrupts import deferred_interrupt
from pnp.solving.outcome import UNFINISHED, Report, Result, badness
from pnp.solving.quality import scores
from pnp.solving.watching import Progress, part_of

_UNREACHED: Report = {"stop_reason": "interrupted"}


def solve_in_windows(
    image: StoredImage,
    windows: Windows,
    solve: Callable[[Box, Progress], Result],
    unrestored: Callable[[Box], Tensor],
    progress: Progress,
    shared: bool,
) -> Result:
    """Windows that an earlier run finished are kept. After Ctrl-C, those that were not reached are
    `unrestored`. `shared` processes take a window each at a time; the first keeps the image."""
    rank, size = (distributed.rank(), distributed.size()) if shared else (0, 1)
    gather = distributed.gather if shared else lambda value: [value]
    blank, scale = image.blank, image.scale
    shape = (*blank.shape[:2], *Box.whole(blank.shape[2:]).times(scale).shape)
    canvas = image.canvas(shape, windows.grid) if rank == 0 else None
    grid, done = gather((canvas.grid, dict(canvas.done)) if canvas else ((), {}))[0]
    cores = partition(blank.shape, grid)

    def solve_core(core: Box, tell: Progress) -> tuple[Tensor | None, Report]:
        box = windows.around(core, blank.shape)
        try:
            with collected_warnings() as warnings:
                result = solve(box, tell)
        except KeyboardInterrupt:
            return None, _UNREACHED
        inner = core.within(box).times(scale).of(result.image)
        return inner.cpu().clone(), result.report | {"warnings": warnings}

    if done:
        notes.info("going on with an earlier run: %d of %d windows are done", len(done), len(cores))
    for text in dict.fromkeys(text for end in done.values() for text in end.get("warnings", ())):
        notes.warning("%s", text)
    waiting = [index for index in range(len(cores)) if index not in done]
    ends: dict[int, Report] = {}
    with each_warning_once():
        for first in range(0, len(waiting), size):
            mine = waiting[first + rank : first + rank + 1]
            tell = part_of(progress, first // size, math.ceil(len(waiting) / size))
            own = [(index, *solve_core(cores[index], tell)) for index in mine]
            with deferred_interrupt() as asked:
                outcomes = gather((own, asked.is_set()))
                for index, pixels, report in (end for theirs, _ in outcomes for end in theirs):
                    ends[index] = report
                    if canvas is not None and pixels is not None:
                        canvas.paint(index, cores[index].times(scale), pixels, report)
            stopped = any(report["stop_reason"] in UNFINISHED for report in ends.values())
            if stopped or any(signal for _, signal in outcomes) or (size == 1 and asked.is_set()):
                break
    ends = done | {index: report for index, report in ends.items() if report != _UNREACHED}
    if not ends:
        raise KeyboardInterrupt
    report = _report(list(ends.values()), grid, windows.halo)
    if canvas is None or report["stop_reason"] == "failed":
        return Result(blank.new_empty(()).expand(shape), report)
    for index, core in enumerate(cores):
        if index not in ends:
            canvas.paint(index, core.times(scale), unrestored(core), _UNREACHED)
    return Result(canvas.image, report | _scores(image, cores, canvas.image))


def _report(windows: list[Report], grid: tuple[int, ...], halo: int) -> Report:
    """That of the window that ended worst, and took longest among those."""
    count, solved = math.prod(grid), [own for own in windows if "history" in own]
    if not solved:
        raise InputError("every pixel is NaN, infinite, transparent or masked")
    worst = max(solved, key=lambda own: (badness(own), len(own["history"])))
    cut_short = len(windows) < count and worst["stop_reason"] != "failed"
    return {key: value for key, value in worst.items() if key != "warnings"} | {
        "stop_reason": "interrupted" if cut_short else worst["stop_reason"],
        "guarantee": worst["guarantee"].replace("the objective", "in each window, the objective"),
        "seconds": sum(own["seconds"] for own in solved),
        "peak_memory_bytes": max(own["peak_memory_bytes"] for own in solved),
        "windows": count,
        "blocks": count,
        "grid": list(grid),
        "halo": halo,
    }


def _scores(image: StoredImage, cores: list[Box], result: Tensor) -> Report:
    if image.reference is None:
        return {}
    parts, total = [], sum(core.area for core in cores)
    for core in cores:
        clean = torch.as_tensor(image.cut(core).reference).to(result)
        parts.append((core.area / total, scores(core.times(image.scale).of(result), clean)))
        forget()
    error = sum(share * 10 ** (-(own["psnr"] or 0) / 10) for share, own in parts)
    similar = [share * own["ssim"] for share, own in parts if own["ssim"] is not None]
    return {"psnr": -10 * math.log10(error), "ssim": sum(similar) if similar else None}
