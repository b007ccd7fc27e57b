"""Restore the images of a stack in turn, or in batches, and keep what was done after Ctrl-C."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.execution.planning import Room, batch_size
from pnp.execution.solving import unrestored
from pnp.execution.stored import StoredImage
from pnp.model.optics import Optics
from pnp.restoration.comparison import is_changed
from pnp.restoration.kernel_search import KernelSearch
from pnp.restoration.pipeline import Planned, plan_image, solve_images
from pnp.restoration.reports import VERSION
from pnp.restoration.restorer import Restorer
from pnp.runtime.devices import restoring
from pnp.solving.outcome import UNFINISHED, Report, Result, joined
from pnp.solving.watching import Callback, Progress, part_of


@torch.no_grad()
def restore_images(
    restorer: Restorer,
    images: Sequence[tuple[StoredImage, Optics]],
    room: Room,
    progress: Progress = lambda share, text: None,
    callback: Callback | None = None,
    keep: Callable[[Tensor], Tensor] = lambda image: image,
) -> tuple[list[Tensor], Report]:
    """Each image of a stack on the device that it came from, and the report. `keep` stores each.

    After Ctrl-C, those that were not reached are as they came; after a failure there are none.
    """
    results: list[Tensor] = []
    reports: list[Report] = []
    region = restorer.region(images[0][0].blank)
    each = _each_result(restorer, images, room, progress, callback)
    try:
        with restoring(limited_memory=restorer.settings.memory is not None):
            for (image, optics), result in zip(images, each, strict=True):
                if result is None:
                    notes.warning(
                        "page %d holds nothing but NaN, and is left as it is", len(results) + 1
                    )
                    results.append(keep(unrestored(image, optics, region)))
                    continue
                results.append(keep(result.image.to(image.blank.device)))
                reports.append(result.report)
                if result.report["stop_reason"] in UNFINISHED:
                    break
    except KeyboardInterrupt:
        if not reports:
            raise
    if not reports:
        raise InputError("every pixel of every page is NaN")
    report = {"version": VERSION} | (reports[0] if len(reports) == 1 else joined(reports, "pages"))
    if report["stop_reason"] == "failed":
        return [], report
    if len(results) < len(images):
        notes.warning("pages %d to %d are not restored", len(results) + 1, len(images))
        results += (keep(unrestored(*rest, region)) for rest in images[len(results) :])
        report["stop_reason"] = "interrupted"
    pairs = zip(images, results, strict=True)
    report["changed"] = restorer.options.operator is not None or any(
        is_changed(image, result, region) for (image, _), result in pairs
    )
    if not report["changed"]:
        notes.info("nothing visible has changed: the result is as the input was")
    return results, report


def _each_result(
    restorer: Restorer,
    images: Sequence[tuple[StoredImage, Optics]],
    room: Room,
    progress: Progress,
    callback: Callback | None,
) -> Iterator[Result | None]:
    """None for a page that holds nothing."""
    (first, optics), kernels = images[0], KernelSearch(restorer, room)
    size = batch_size(restorer.workload(first.blank, optics, restorer.prior), room)

    def planned(index: int) -> tuple[Planned, Progress]:
        image, optics = images[index]
        with _naming_the_page(index, len(images)):
            own = plan_image(restorer, image, kernels.of(image, optics), room, callback)
        return own, part_of(progress, index, len(images))

    def batch(indices: range) -> Iterator[Result | None]:
        held = [index for index in indices if len(images) == 1 or not images[index][0].is_blank()]
        results = solve_images(restorer, list(map(planned, held)))
        for index in indices:
            with _naming_the_page(index, len(images)):
                yield next(results) if index in held else None

    for start in range(0, len(images), size):
        yield from batch(range(len(images))[start : start + size])


@contextmanager
def _naming_the_page(index: int, count: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"page {index + 1}: {error}" if count > 1 else error) from None
