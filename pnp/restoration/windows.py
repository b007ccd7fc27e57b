"""Restore a large image window by window, so that memory does not grow with it.

A window is a small image of its own: a core, and a halo that is cut off afterwards. Its open
boundary takes up the light from further away. All windows share the estimates of one sample.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pnp.blocks.grid import partition
from pnp.blocks.planning import Plan, Windows
from pnp.errors import NothingKnown, collected_warnings, each_warning_once, notes
from pnp.operators import Box
from pnp.restoration import reports
from pnp.restoration.observation import Findings, Observation, Units
from pnp.restoration.original import Original
from pnp.restoration.restorer import Restorer, Task
from pnp.restoration.sampling import sample
from pnp.restoration.solving import Page, restore_whole, study, unrestored
from pnp.restoration.watching import Progress, part_of
from pnp.runtime import distributed
from pnp.runtime.disk import forget
from pnp.runtime.interrupts import deferred_interrupt

Report = dict[str, Any]
_UNREACHED: Report = {"stop_reason": "interrupted"}


def restore_in_windows(task: Task, progress: Progress) -> Page:
    """Windows that an earlier run finished are kept. After Ctrl-C, those that were not reached are
    as they came. Shared processes take one window each at a time, and the first keeps the image."""
    restorer, plan, original = task
    assert plan.windows is not None
    rank, size = (distributed.rank(), distributed.size()) if restorer.shared else (0, 1)
    gather = distributed.gather if restorer.shared else lambda value: [value]
    cutter = _Cutter(restorer, original, plan.windows)
    canvas = original.canvas(cutter.shape, plan.windows.grid) if rank == 0 else None
    grid, done = gather((canvas.grid, dict(canvas.done)) if canvas else ((), {}))[0]
    cores, findings = partition(original.blank.shape, grid), _findings(task, cutter)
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
            own = [(index, *cutter.restore(cores[index], plan, findings, tell)) for index in mine]
            with deferred_interrupt() as asked:
                outcomes = gather((own, asked.is_set()))
                for index, image, report in (end for theirs, _ in outcomes for end in theirs):
                    ends[index] = report
                    if canvas is not None and image is not None:
                        canvas.paint(index, cutter.enlarged(cores[index]), image, report)
            stopped = any(report["stop_reason"] in reports.UNFINISHED for report in ends.values())
            if stopped or any(signal for _, signal in outcomes) or (size == 1 and asked.is_set()):
                break
    ends = done | {index: report for index, report in ends.items() if report != _UNREACHED}
    if not ends:
        raise KeyboardInterrupt
    report = reports.of_windows(list(ends.values()), grid, plan.windows.halo)
    if canvas is None or report["stop_reason"] == "failed":
        return Page(original.blank.new_empty(()).expand(cutter.shape), report)
    for index, core in enumerate(cores):
        if index not in ends:
            canvas.paint(index, cutter.enlarged(core), cutter.unrestored(core), _UNREACHED)
    return Page(canvas.image, report | cutter.scores(cores, canvas.image))


def _findings(task: Task, cutter: _Cutter) -> Findings:
    """A search for the strength takes a solve, so it looks at the middle window alone."""
    restorer, findings = cutter.restorer, Findings(pixels=math.prod(cutter.shape[2:]))
    with contextlib.suppress(NothingKnown):
        seen, optics = sample(task)
        study(restorer.with_optics(optics), seen, findings)
        del seen
        if restorer.options.strength == "auto":
            cores = partition(cutter.original.blank.shape, cutter.windows.grid)
            study(*cutter.cut(cores[len(cores) // 2])[:2], findings, task.plan)
    return findings


@dataclass(frozen=True)
class _Cutter:
    """Cores and windows are boxes of the observed image."""

    restorer: Restorer
    original: Original
    windows: Windows

    @property
    def shape(self) -> tuple[int, ...]:
        """The result's."""
        blank = self.original.blank
        return (*blank.shape[:2], *self.enlarged(Box.whole(blank.shape[2:])).shape)

    def enlarged(self, box: Box) -> Box:
        return box.times(int(self.restorer.options.scale))

    def cut(self, core: Box) -> tuple[Restorer, Observation, Box]:
        """The core's window, what restores it, and the core's place in the result of that."""
        box, optics = self.windows.around(core, self.original.blank.shape), self.restorer.optics
        if (mask := optics.missing(torch.device("cpu"))) is not None:
            optics = optics.with_mask(box.of(mask))
        seen = replace(self.original.cut(box), reference=None)
        return self.restorer.with_optics(optics), seen, self.enlarged(core.within(box))

    def restore(
        self, core: Box, plan: Plan, findings: Findings, progress: Progress
    ) -> tuple[Tensor | None, Report]:
        try:
            restorer, seen, place = self.cut(core)
            if seen.hidden is not None and seen.hidden.all():
                return self.unrestored(core), {"stop_reason": "converged"}
            with collected_warnings() as warnings:
                page = restore_whole(restorer, seen, plan, findings, progress)
            return place.of(page.image).cpu().clone(), page.report | {"warnings": warnings}
        except NothingKnown:
            units = findings.get("units", Units())
            middle = torch.full((*self.shape[:2], *place.shape), units.low + units.span / 2)
            if (bounds := restorer.options.bounds) is not None:
                middle.clamp_(*map(seen.source.levels.to_unit, bounds))
            notes.warning("a hole is too large to fill from its rim, and gets a flat middle")
            return middle, {"stop_reason": "converged"}
        except KeyboardInterrupt:
            return None, _UNREACHED

    def unrestored(self, core: Box) -> Tensor:
        restorer, seen, place = self.cut(core)
        try:
            return place.of(unrestored(restorer, seen))
        except NothingKnown:
            return torch.zeros(*self.shape[:2], *place.shape)

    def scores(self, cores: list[Box], image: Tensor) -> Report:
        parts = []
        for core in cores:
            if (clean := self.original.cut(core).reference) is None:
                return {}
            parts.append(
                (core.area, reports.scores(self.enlarged(core).of(image), clean.to(image)))
            )
            forget()
        return reports.pooled_scores(parts)
