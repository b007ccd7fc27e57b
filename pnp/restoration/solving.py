"""Restore an image that is in memory: estimate its scene, run the stages, check, and report."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.estimation.levels import unlike_channels
from pnp.restoration import reports, stages
from pnp.restoration.check import run_checked
from pnp.restoration.observation import Findings, Observation
from pnp.restoration.restorer import Restorer
from pnp.restoration.scene import Scene
from pnp.restoration.strength import search_strength
from pnp.restoration.survey import survey
from pnp.restoration.watching import Callback, Progress, Watcher, after_guess, part_of
from pnp.runtime.devices import restoring

_CLEAN = 0.006  # of the contrast: less noise than this is not worth changing a known pixel for


@dataclass(frozen=True)
class Page:
    """A restored B×C×(Z×)H×W image on the unit scale, and its report."""

    image: Tensor
    report: dict[str, Any]


def restore_whole(
    restorer: Restorer,
    observation: Observation,
    plan: Plan,
    findings: Findings,
    progress: Progress,
    callback: Callback | None = None,
) -> Page:
    """Channels that are separate measurements go one by one."""
    observation, pages = observation.to(restorer.device), list[Page]()
    count = observation.data.shape[1] if _apart(restorer, observation, findings) else 1
    for index, (own, part, found) in enumerate(_channels(restorer, observation, findings)):
        if pages and pages[-1].report["stop_reason"] == "interrupted":
            pages.append(Page(unrestored(own, part), pages[-1].report))
        else:
            tell = part_of(progress, index, count)
            pages.append(_solve(own, part, plan, found, tell, callback))
    if count == 1:
        return pages[0]
    image = torch.cat([page.image for page in pages], 1)
    report = reports.joined([page.report for page in pages], "channels")
    return Page(image, report | reports.scores(image, observation.reference))


def study(
    restorer: Restorer, observation: Observation, findings: Findings, plan: Plan | None = None
) -> None:
    """Make the estimates that `findings` lacks. With a `plan`, also those that take a solve."""
    for own, part, found in _channels(restorer, observation.to(restorer.device), findings):
        _scene(own, part, found, plan)


def unrestored(restorer: Restorer, observation: Observation) -> Tensor:
    """An image as it is, but at the size of a restored one."""
    options = replace(restorer.options, noise=1.0, noise_model="gaussian", boundary="periodic")
    scene = survey(observation, options, restorer.optics, restorer.prior, Findings())
    return scene.geometry.frame.of(scene.guess())


def _solve(
    restorer: Restorer,
    observation: Observation,
    plan: Plan,
    findings: Findings,
    progress: Progress,
    callback: Callback | None,
) -> Page:
    progress, guessing = after_guess(progress)
    watch = functools.partial(
        Watcher, reference=observation.reference, progress=progress, callback=callback
    )
    with restoring(limited_memory=restorer.options.memory is not None):
        scene = _scene(restorer, observation, findings, plan)
        work = stages.Work(scene, restorer.prior, plan, watch, guessing)
        if observation.start is not None:
            work.x = scene.extended(scene.units.inwards(observation.start))
        work, verdict = run_checked(work)
    image = _image(work, observation)
    return Page(image, reports.of_page(work, verdict, image, observation.reference))


def _scene(
    restorer: Restorer, observation: Observation, findings: Findings, plan: Plan | None
) -> Scene:
    options, prior = restorer.options, restorer.prior
    scene = prior.settle(survey(observation, options, restorer.optics, prior, findings), findings)
    if options.strength != "auto" or plan is None:
        return scene
    return replace(scene, strength=findings.once("search", search_strength, scene, prior, plan))


def _channels(
    restorer: Restorer, observation: Observation, findings: Findings
) -> Iterator[tuple[Restorer, Observation, Findings]]:
    if not _apart(restorer, observation, findings):
        yield restorer, observation, findings
        return
    for index in range(observation.data.shape[1]):
        own = findings.once(f"channel {index}", Findings)
        yield restorer.channel(index), observation.channel(index), own


def _apart(restorer: Restorer, observation: Observation, findings: Findings) -> bool:
    """Whether each channel is to have its own contrast and noise."""
    options, data = restorer.options, observation.data
    if data.ndim == 5 or options.callback is not None:
        return data.ndim == 5 and data.shape[1] > 1
    free = not options.literal and options.stated_noise in (None, "poisson")
    free = free and not (restorer.prior.absolute or observation.source.blocks or options.weights)
    return free and findings.once(
        "apart", lambda: unlike_channels(data[0].nan_to_num(), observation.hidden)
    )


def _image(work: stages.Work, observation: Observation) -> Tensor:
    """The result on the unit scale. Inpainting leaves the known pixels of a clean image be."""
    scene, options = work.scene, work.scene.options
    x = scene.geometry.frame.of(work.take())
    clean = options.noise == "auto" and options.stated_noise is None and scene.level < _CLEAN
    if scene.kind == "inpaint" and clean:
        x = scene.data if scene.missing is None else x.where(scene.missing, scene.data)
    image = scene.units.outwards(x)
    if options.bounds is not None:
        image.clamp_(*map(observation.source.levels.to_unit, options.bounds))
    return image
