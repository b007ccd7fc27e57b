"""Count a solve's peak memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from pnp.blocks.planning import Plan, window_pixels
from pnp.model.optics import Geometry, Optics
from pnp.model.stated import Stated
from pnp.operators import Blur, Box
from pnp.operators.fourier import LARGE
from pnp.priors.base import Prior
from pnp.solving.settings import PHILA, SolverSettings

_IMAGES = {"ir-vmila": 18, "ipmm": 80, "continuation": 8}  # that a solver holds; others, 13
_HEAP_LIMIT, _FRAGMENTS = 32 << 20, 1.25  # glibc keeps smaller arrays in a heap, which has gaps


@dataclass(frozen=True)
class Workload:
    """All that decides a solve's memory. `blank` has the data's shape, type and device. If
    `shared`, all processes work on it."""

    blank: Tensor
    optics: Optics
    prior: Prior
    settings: SolverSettings
    stated: Stated
    masked: bool = False
    shared: bool = False

    @property
    def geometry(self) -> Geometry:
        return self.prior.geometry(self.optics.geometry(self.blank))

    @property
    def like(self) -> Tensor:
        """An empty tensor with the unknown image's channels."""
        channels = (self.geometry.planes or self.blank.shape)[1]
        return self.blank.new_empty(1, channels, 0, 0, device=self.prior.device)

    def within(self, box: Box | None) -> Workload:
        return self if box is None else replace(self, blank=box.of(self.blank))


def footprint(work: Workload, plan: Plan) -> float:
    """In bytes. A network's share counts throughout, because its workspace is kept."""
    prior, geometry, like, optics = work.prior, work.geometry, work.like, work.optics
    pixels, impulses = math.prod(geometry.shape), work.stated.noise_model == "impulse"
    plane = pixels * like.element_size()
    if prior.piecewise:
        blur = geometry.operator
        spectra = 6.0 * math.prod(blur.grid if isinstance(blur, Blur) else geometry.shape)
        floats = _FRAGMENTS * ((2 * plan.history + 13) * pixels + spectra) + 3.5 * pixels
        return floats * like.element_size() * (like.shape[1] if len(geometry.shape) == 2 else 1)
    batch = (geometry.planes or (1,))[0]  # a caller's operator takes its images together
    image, data = batch * like.shape[1] * plane, work.blank.numel() * like.element_size()
    masks = (data + image + plane) / 4
    spectra, fft = (1.5, 1.2 if pixels >= LARGE else 3.2) if optics.blurred else (0, 1)
    spectra, fft = spectra * plane, fft * plane
    iterative = 4 * plane + fft  # conjugate gradients, or a likelihood, on one plane

    def held(solver: str) -> float:
        if solver == "auto":
            # x, ∇F, the direction and the history. A trial adds x + td and its gradient, but the
            # oldest pair has gone by then.
            working = fft + plane if plan.lean else data + max(iterative, data + fft)
            bounded = work.stated.bounds is not None or work.stated.noise_model == "poisson"
            return (3 + 2 * plan.history + 6 * bounded) * image + working
        if solver in PHILA and not plan.whole:  # x twice, moves, gradients, and a block's problem
            window = window_pixels(geometry.extent, plan.grid, 24 + (plan.halo or 96))
            return 4 * image + 14 * image * window / pixels
        return data + _IMAGES.get(solver, 13) * image + fft

    named = work.settings.solver
    solvers = prior.solvers(impulses, optics.blurred) if named == "auto" else (named,)
    solvers += ("ipmm",) if impulses else ()  # which gives the start
    images = data + masks + spectra + prior.images * image
    anchored = prior.name == "gs" and (optics.blurred or work.masked)
    starting = (4 * image + data if anchored else 2 * image) + iterative
    finishing = (4 * image + 10 * plane) * (work.stated.counts is None)  # keeping the flux
    images += max(anchored * image + max(map(held, solvers)), starting, finishing)
    images *= _FRAGMENTS if plane < _HEAP_LIMIT else 1
    return batch * prior.network_bytes(geometry, like, plan) + images
