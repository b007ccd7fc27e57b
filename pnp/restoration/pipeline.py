"""A restoration is four values, each made once: an observation, its degradation, a plan and a
result."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pnp.blocks.planning import Windows
from pnp.errors import InputError, notes
from pnp.estimation.blind import Found
from pnp.estimation.degradation import estimate
from pnp.execution.planning import Room, make_plan, window_halo
from pnp.execution.solving import ImageSolver, posed, unrestored
from pnp.execution.stored import StoredImage
from pnp.execution.windows import solve_in_windows
from pnp.model.optics import Optics
from pnp.restoration.comparison import cropped, is_changed
from pnp.restoration.kernel_search import KernelSearch
from pnp.restoration.kernels import given_facts
from pnp.restoration.reports import VERSION
from pnp.restoration.restorer import Restorer
from pnp.runtime.devices import restoring
from pnp.solving.outcome import UNFINISHED, Report, Result, joined
from pnp.solving.watching import Callback, Progress, part_of


def restore_image(
    restorer: Restorer,
    image: StoredImage,
    found: Found,
    room: Room,
    progress: Progress,
    callback: Callback | None = None,
) -> Result:
    optics, facts = found
    blank, stated = image.blank, restorer.stated_of(volume=optics.deep)
    observation = image.sample(room.sample).to(restorer.device)

    degradations = estimate(observation, optics, stated, facts)

    prior = restorer.prior_for(degradations[0].counts)
    work, region = restorer.workload(blank, degradations[0].optics, prior), restorer.region(blank)
    box = region and Windows((1, 1), window_halo(work)).around(region, blank.shape)
    plan = make_plan(work.within(box), room)

    parts = [
        (
            own,
            prior.fitted(posed(observation.part(own.part), own, prior))
            if prior.counting
            else prior,
        )
        for own in degradations
    ]
    sampled = observation.data.shape != blank.shape
    del observation
    solver = ImageSolver(image, parts, plan, restorer.settings, stated, sampled, callback)
    solver = solver.with_searched_strength(box) if restorer.searches else solver
    if plan.windows is None:
        result = solver.solve(box, progress)
    else:
        as_it_is = functools.partial(unrestored, image, optics)
        result = solve_in_windows(
            image, plan.windows, solver.solve_window, as_it_is, progress, restorer.shared
        )
    result = cropped(result, image, box, region) if region and box else result
    saved = given_facts(optics) if restorer.options.save_kernel else {}
    return Result(result.image, saved | result.report)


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
    region, kernels = restorer.region(images[0][0].blank), KernelSearch(restorer, room)
    try:
        for number, (image, optics) in enumerate(images, 1):
            if len(images) > 1 and image.is_blank():
                notes.warning("page %d holds nothing but NaN, and is left as it is", number)
                results.append(keep(unrestored(image, optics, region)))
                continue
            tell = part_of(progress, number - 1, len(images))
            with restoring(limited_memory=restorer.settings.memory is not None):
                found = kernels.of(image, optics)
                result = restore_image(restorer, image, found, room, tell, callback)
            results.append(keep(result.image.to(image.blank.device)))
            reports.append(result.report)
            if result.report["stop_reason"] in UNFINISHED:
                break
    except InputError as error:
        raise InputError(f"page {number}: {error}" if len(images) > 1 else error) from None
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
