"""One image, or one window of it, as a solver meets it; and a first guess at the sharp one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pnp.model.degradation import Degradation
from pnp.model.holes import filled
from pnp.model.noise import Impulses
from pnp.model.optics import Geometry
from pnp.model.quantised import Steps
from pnp.model.samples import Samples
from pnp.operators import Box
from pnp.operators.base import by_planes
from pnp.operators.smoothing import local_mean
from pnp.operators.weighted import Weighted
from pnp.terms import Term

_NEARBY = 2.0  # pixels
LAMP = 1.5
"""A light is a lamp from this many times white on, and is painted so bright in the first guess."""


@dataclass(frozen=True)
class InverseProblem:
    """Every number is in the degradation's units.

    `level` is the noise ν, with any error of the kernel. `passband` is the share κ of frequencies
    that the data hold well. `pixels` are those of the whole result. `steps` are a JPEG's, and
    `overlay` holds the values of the overlaid samples. Where neighbouring frames are merged in,
    each pixel has the share `noise_left` of one frame's standard deviation.
    """

    degradation: Degradation
    geometry: Geometry
    samples: Samples
    level: float
    passband: float
    pixels: int
    lamps: Tensor | None = None
    steps: Steps | None = None
    overlay: Tensor | None = None
    noise_left: Tensor | None = None

    @property
    def task(self) -> str:
        return self.degradation.task

    @property
    def data(self) -> Tensor:
        return self.samples.data

    @property
    def periodic(self) -> bool:
        return self.degradation.optics.boundary == "periodic"

    @property
    def impulses(self) -> Impulses | None:
        return self.degradation.noise.impulses

    def data_term(self, lean: bool = False) -> Term:
        return self.degradation.noise.data_term(self.samples, lean)

    def between_impulses(self) -> tuple[Weighted, Tensor]:
        """A and b, on the samples that are kept."""
        assert self.impulses is not None
        weights = self.impulses.kept.to(self.data)
        return Weighted(weights, self.geometry.operator), weights * self.data

    def blank(self) -> Tensor:
        """A tensor with the unknown image's shape, which takes no memory."""
        planes = self.geometry.planes or self.data.shape[:2]
        return self.data.new_empty(()).expand(*planes, *self.geometry.shape)

    def part(self, box: Box) -> InverseProblem:
        """The problem of the data in a box alone."""
        geometry = self.geometry.part(box.shape)
        cut: dict[str, Any] = {
            name: box.of(t).contiguous()
            for name, t in vars(self.samples).items()
            if isinstance(t, Tensor)
        }
        samples = replace(self.samples, operator=geometry.operator, **cut)
        return replace(self, geometry=geometry, samples=samples, lamps=None)

    def filled(self) -> Tensor:
        """The data that can be trusted, with their holes filled. It may be `data` itself."""
        impulses = self.impulses
        return filled(self.data, self.samples.missing if impulses is None else ~impulses.spared)

    def known_nearby(self) -> Tensor:
        """The share of measured samples round each pixel, as B×1×H×W."""
        known, missing = torch.ones_like(self.data), self.samples.missing
        known = known if missing is None else known.masked_fill_(missing, 0)
        return local_mean(known.mean(1, keepdim=True), _NEARBY)

    def guess(self) -> Tensor:
        """The data with their holes filled, enlarged bicubically, and continued outwards."""
        if self.degradation.guess is not None:
            return self.degradation.guess.clone()
        x = self.interpolated(self.filled())
        if self.degradation.optics.boundary == "dark":
            x /= self.geometry.operator.apply(torch.ones_like(x)).clamp_min_(0.1)
        return x if self.lamps is None else x.masked_fill_(self.lamps, LAMP)

    def interpolated(self, data: Tensor) -> Tensor:
        """An image of the data's size at the size of the unknown one."""

        def plane(part: Tensor) -> Tensor:
            x = self.degradation.optics.enlarged(part.reshape(-1, 1, *part.shape[-2:]))
            return self.geometry.extended(x).view(*part.shape[:-2], *self.geometry.shape)

        return self.geometry.extended(data) if data.ndim == 5 else by_planes(plane, data)

    def spread(self, x: Tensor) -> Tensor:
        """A sample's standard deviation in data such as x. It broadcasts to their shape."""
        curve, noise = self.samples.stabiliser, self.degradation.noise
        spread = noise.spread(x) if curve is None else curve.level
        return (x.new_ones(()) if self.noise_left is None else self.noise_left) * spread

    def predicted(self, x: Tensor) -> Tensor:
        """The data that x would give without noise."""
        samples = self.samples
        curve = (samples.light or samples.stabiliser) if samples.blurred else None
        predicted = samples.operator.apply(x if curve is None else curve.decode(x))
        return predicted if curve is None else curve.encode(predicted)

    def residual(self, x: Tensor, beyond: Tensor | None = None) -> Tensor:
        """The prediction less the data, in standard deviations of the noise."""
        samples, predicted = self.samples, self.predicted(x)
        predicted = predicted if beyond is None else predicted.add_(beyond)
        spread = self.spread(predicted)
        error = self.degradation.kernel_error.level
        residual = predicted.sub_(samples.data).div_((spread**2 + error**2) ** 0.5)
        if samples.clipped is not None:
            residual.masked_fill_(samples.clipped & (residual > 0), 0)
        return torch.atleast_3d(residual)
