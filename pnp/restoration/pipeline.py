"""A restoration is four values, each made once: an observation, its degradation, a plan and a
result."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pnp.blocks.planning import Windows
from pnp.estimation.blind import Found
from pnp.estimation.degradation import estimate
from pnp.execution.planning import Room, make_plan, window_halo
from pnp.execution.solving import ImageSolver, PartSolve, posed, unrestored
from pnp.execution.stored import StoredImage
from pnp.execution.windows import solve_in_windows
from pnp.model.degradation import Degradation
from pnp.model.observation import Observation
from pnp.model.optics import Optics
from pnp.operators import Box
from pnp.priors.base import Prior
from pnp.restoration.comparison import cropped
from pnp.restoration.kernels import given_facts
from pnp.restoration.restorer import Restorer
from pnp.solving.batches import denoise_together
from pnp.solving.outcome import Result
from pnp.solving.watching import Callback, Progress


class Planned(NamedTuple):
    """An image that is ready to be solved: within `box`, if only a region is wanted."""

    solver: ImageSolver
    box: Box | None
    optics: Optics


def plan_image(
    restorer: Restorer, image: StoredImage, found: Found, room: Room, callback: Callback | None
) -> Planned:
    optics, facts = found
    blank, stated = image.blank, restorer.stated_of(volume=optics.deep)
    observation = image.sample(room.sample).to(restorer.device)

    degradations = estimate(observation, optics, stated, facts)

    prior = restorer.prior_for(degradations[0].counts)
    work, region = restorer.workload(blank, degradations[0].optics, prior), restorer.region(blank)
    box = region and Windows((1, 1), window_halo(work)).around(region, blank.shape)
    plan = make_plan(work.within(box), room)

    parts = [(own, _fitted(prior, observation, own)) for own in degradations]
    sampled = observation.data.shape != blank.shape
    del observation
    solver = ImageSolver(image, parts, plan, restorer.settings, stated, sampled, callback)
    return Planned(solver.with_searched_strength(box) if restorer.searches else solver, box, optics)


def _fitted(prior: Prior, observation: Observation, own: Degradation) -> Prior:
    return prior.fitted(posed(observation.part(own.part), own, prior)) if prior.counting else prior


def solve_images(restorer: Restorer, batch: Sequence[tuple[Planned, Progress]]) -> Iterator[Result]:
    """The results, one at a time. Several images go through the network together if they can."""
    parts: list[Iterable[PartSolve]]
    parts = [solver.parts_to_solve(box, progress) for (solver, box, _), progress in batch]
    if len(batch) > 1 and batch[0][0].solver.plan.windows is None:
        parts = [list(own) for own in parts]
        denoise_together(part.solve for own in parts for part in own)
    for ((solver, box, optics), progress), own in zip(batch, parts, strict=True):
        image, region = solver.image, restorer.region(solver.image.blank)
        if (windows := solver.plan.windows) is None:
            result = solver.result(own, box)
        else:
            as_it_is = functools.partial(unrestored, image, optics)
            result = solve_in_windows(
                image, windows, solver.solve_window, as_it_is, progress, restorer.shared
            )
        result = cropped(result, image, box, region) if region and box else result
        saved = given_facts(optics) if restorer.options.save_kernel else {}
        yield Result(result.image, saved | result.report)
