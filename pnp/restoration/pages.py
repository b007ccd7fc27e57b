"""Restore the pages of a stack in turn, and lose none of them to Ctrl-C."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pnp.blocks.grid import partition
from pnp.errors import InputError, NothingKnown, notes
from pnp.restoration import reports
from pnp.restoration.adapting import adapted
from pnp.restoration.observation import Findings
from pnp.restoration.restorer import Task
from pnp.restoration.solving import Page, restore_whole, unrestored
from pnp.restoration.watching import Callback, Progress, part_of
from pnp.restoration.windows import restore_in_windows


@torch.no_grad()
def restore_pages(
    tasks: Sequence[Task],
    progress: Progress = lambda share, text: None,
    callback: Callback | None = None,
) -> tuple[list[Tensor], dict[str, Any]]:
    """Each page on the device that it came from, and the report.

    After Ctrl-C, the pages that were not reached are as they came; after a failure there are none.
    """
    images: list[Tensor] = []
    own: list[dict[str, Any]] = []
    try:
        for number, task in enumerate(tasks, 1):
            if len(tasks) > 1 and _is_blank(task):
                notes.warning("page %d holds nothing but NaN, and is left as it is", number)
                images.append(_as_it_is(task))
                continue
            page = _restore_page(task, part_of(progress, number - 1, len(tasks)), callback)
            images.append(page.image.to(task.original.blank.device))
            own.append(page.report)
            if page.report["stop_reason"] == "failed":
                return [], reports.of_pages(own)
            if page.report["stop_reason"] == "interrupted":
                break
    except InputError as error:
        raise InputError(f"page {number}: {error}" if len(tasks) > 1 else error) from None
    except KeyboardInterrupt:
        if not own:
            raise
    if not own:
        raise InputError("every pixel of every page is NaN")
    report = reports.of_pages(own)
    if len(images) < len(tasks):
        notes.warning("pages %d to %d are not restored", len(images) + 1, len(tasks))
        images += map(_as_it_is, tasks[len(images) :])
        report["stop_reason"] = "interrupted"
    return images, report


def _restore_page(task: Task, progress: Progress, callback: Callback | None) -> Page:
    """Look at the image, suit the kernel and the prior to it, and restore it."""
    task, facts = adapted(task)
    if task.plan.windows is None:
        restorer, plan, original = task
        page = restore_whole(restorer, original.cut(), plan, Findings(), progress, callback)
    else:
        page = restore_in_windows(task, progress)
    return Page(page.image, page.report | facts)


def _is_blank(task: Task) -> bool:
    """Whether the page holds nothing but NaN."""
    windows, original = task.plan.windows, task.original
    boxes = [None] if windows is None else partition(original.blank.shape, windows.grid)
    return all(original.cut(box).data.isnan().all() for box in boxes)


def _as_it_is(task: Task) -> Tensor:
    """The page at the result's size."""
    blank = task.original.blank
    with contextlib.suppress(NothingKnown):
        if not _is_blank(task):
            return unrestored(task.restorer, task.original.cut())
    shape = task.restorer.optics.geometry(blank).frame.shape
    return blank.new_full((), torch.nan).expand(*blank.shape[:2], *shape)
