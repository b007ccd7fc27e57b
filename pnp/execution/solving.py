"""Solve a stored image, or a window of it, part by part."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.blocks.grid import partition
from pnp.blocks.planning import Plan
from pnp.errors import NothingKnown, notes
from pnp.estimation.degradation import in_window
from pnp.estimation.validity import declared_missing
from pnp.execution.stored import StoredImage
from pnp.model.degradation import Degradation
from pnp.model.holes import filled
from pnp.model.observation import Observation
from pnp.model.optics import Optics
from pnp.model.problem import InverseProblem
from pnp.model.stated import Stated
from pnp.operators import Box
from pnp.priors.base import Prior
from pnp.solving.frames import with_neighbours
from pnp.solving.outcome import Result, conclude, joined
from pnp.solving.posing import pose, softened
from pnp.solving.quality import scores
from pnp.solving.settings import SolverSettings
from pnp.solving.solve import Solve
from pnp.solving.strength import search_strength
from pnp.solving.watching import Callback, Progress, Watcher, after_warm_start, part_of


class PartSolve(NamedTuple):
    solve: Solve
    reference: Tensor | None


@dataclass(frozen=True)
class ImageSolver:
    """Each of the image's `parts` has its degradation, and the prior as fitted to it. If they were
    `sampled`, their maps are not the whole image's."""

    image: StoredImage
    parts: Sequence[tuple[Degradation, Prior]]
    plan: Plan
    settings: SolverSettings
    stated: Stated
    sampled: bool = False
    callback: Callback | None = None

    def with_searched_strength(self, box: Box | None) -> ImageSolver:
        """The search takes a solve, so among windows it looks at the middle one alone."""
        if (windows := self.plan.windows) is not None:
            cores = partition(self.image.blank.shape, windows.grid)
            box = windows.around(cores[len(cores) // 2], self.image.blank.shape)
        parts = []
        for own, prior in self.parts:
            problem = self._posed(own, prior, box)[0]
            strength = search_strength(problem, prior, self.plan, self.settings)
            parts.append((own, prior.with_strength(strength)))
        return replace(self, parts=parts)

    def solve(self, box: Box | None, progress: Progress) -> Result:
        return self.result(self.parts_to_solve(box, progress), box)

    def parts_to_solve(self, box: Box | None, progress: Progress) -> Iterator[PartSolve]:
        """Each is posed only when it is asked for."""
        for index, (own, prior) in enumerate(self.parts):
            yield self._part_solve(own, prior, box, part_of(progress, index, len(self.parts)))

    def result(self, parts: Iterable[PartSolve], box: Box | None) -> Result:
        """After Ctrl-C, the parts that were not reached are as they came."""
        results: list[Result] = []
        for result in map(self._concluded, parts):
            results.append(result)
            if result.report["stop_reason"] == "interrupted":
                break
        image, report, optics = results[0].image, results[0].report, self.parts[0][0].optics
        if len(self.parts) > 1:
            image = unrestored(self.image, optics, box).to(image)
            for (own, _), result in zip(self.parts, results, strict=False):
                image[own.part] = result.image
            report = joined([result.report for result in results], "channels")
        if self.settings.amount < 1:
            image = (
                unrestored(self.image, optics, box, as_given=True)
                .to(image)
                .lerp_(image, self.settings.amount)
            )
        if (len(self.parts) > 1 or self.settings.amount < 1) and "psnr" in report:
            report |= scores(image, self.image.cut(box).to(image.device).reference)
        return Result(image, report)

    def solve_window(self, box: Box, progress: Progress) -> Result:
        """A window may hold nothing to restore."""
        (first, _), done = self.parts[0], {"stop_reason": "converged"}
        if self.image.is_transparent(box):
            return Result(unrestored(self.image, first.optics, box), done)
        try:
            return replace(self, image=replace(self.image, reference=None)).solve(box, progress)
        except NothingKnown:
            image = unrestored(self.image, first.optics, box)
            if not image.isfinite().all() or self.image.mask is not None:
                notes.warning("a hole is too large to fill from its rim, and gets a flat middle")
                for own, _ in self.parts:
                    ends = self.stated.bounds or (-torch.inf, torch.inf)
                    low, high = map(own.units.levels.to_unit, ends)
                    image[own.part] = min(max(own.units.low + own.units.span / 2, low), high)
            return Result(image, done)

    def _part_solve(
        self, own: Degradation, prior: Prior, box: Box | None, progress: Progress
    ) -> PartSolve:
        problem, reference, start = self._posed(own, prior, box)
        progress, warming = after_warm_start(progress)
        watch = functools.partial(
            Watcher, problem, reference=reference, progress=progress, callback=self.callback
        )
        solve = Solve(problem, prior, self.plan, self.settings, watch, warming)
        if start is not None:
            solve.x = problem.geometry.extended(own.units.inwards(start))
        return PartSolve(solve, reference)

    def _concluded(self, part: PartSolve) -> Result:
        part.solve.run()
        return conclude(part.solve, self.stated, part.reference)

    def _posed(
        self, own: Degradation, prior: Prior, box: Box | None
    ) -> tuple[InverseProblem, Tensor | None, Tensor | None]:
        """With the reference and the start."""
        observation = self.image.cut(box).to(prior.device).part(own.part)
        if box is not None or self.sampled:
            own = in_window(own, observation)
        pixels = round(self.image.blank.shape[2:].numel() * own.optics.scale**2)
        problem = posed(observation, own, prior, pixels)
        if others := self.image.neighbours():
            seen = (other.cut(box, alone=True).to(prior.device).part(own.part) for other in others)
            problem = with_neighbours(problem, seen)
        problem = softened(prior.prepared(problem, self.plan))
        return problem, observation.reference, observation.start


def posed(
    observation: Observation, degradation: Degradation, prior: Prior, pixels: int = 0
) -> InverseProblem:
    geometry = prior.geometry(degradation.optics.geometry(observation.data))
    return pose(observation, degradation, geometry, pixels)


def unrestored(
    image: StoredImage, optics: Optics, box: Box | None, as_given: bool = False
) -> Tensor:
    """The image as it is, but at the size of a restored one. Its holes are filled unless they are
    wanted `as_given`, or are all there is."""
    seen = image.cut(box, alone=True)
    try:
        missing = declared_missing(replace(seen, mask=None if as_given else seen.mask, hidden=None))
    except NothingKnown:
        missing = None
    return optics.enlarged(filled(seen.data, missing))
