"""`--noise-model camera`: any noise that the reader describes, by a map and a spectrum.

Its level is the root of its spectrum at low frequencies, which is where a blur leaves any signal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from torch import Tensor

from pnp.io.images.levels import Levels
from pnp.likelihoods.gaussian import Gaussian
from pnp.likelihoods.sensor import camera_grain
from pnp.model.noise import Evidence, NoiseMap, beside, floored, stated_level
from pnp.model.stated import Stated
from pnp.model.units import Units

_DARK_SHARE = 0.25  # of the variance at mid-grey, in the simulated camera


@dataclass(frozen=True)
class Camera(Gaussian):
    """`deviation` is a sample's, as a root mean square over the image. The map is `factor` times
    the reader's, on top of a `floor`."""

    deviation: float
    described: NoiseMap
    factor: float = 1.0
    floor: float = 0.0

    @classmethod
    def reads(cls, stated: Stated) -> bool:
        return True

    @classmethod
    def estimate(cls, seen: Evidence, stated: Stated) -> Self:
        """A stated level is spread over the image as the reader's is, if that comes near it."""
        read, spectrum = seen.read.deviation, seen.read.spectrum
        deviation = stated_level(seen, stated) or floored(read, seen)
        factor = 1.0 if stated.noise is None else min(deviation / read, 2)
        floor = max(deviation**2 - (factor * read) ** 2, 0) ** 0.5
        described = NoiseMap(np.empty(0), spectrum)
        least = 1e-7 if seen.denoising and not stated.noise else deviation
        level = max(factor * read * described.gains[0], least)
        return cls(float(level), deviation, described, factor, floor).in_window(seen)

    def in_window(self, seen: Evidence) -> Self:
        deviations = np.hypot(self.factor * seen.read.deviations.mean(0), self.floor)
        return replace(self, described=self.described._replace(deviations=deviations))

    @staticmethod
    def simulate(clean: Tensor, stated: Stated, random: Generator, levels: Levels) -> Tensor:
        """`--noise` is the standard deviation at mid-grey."""
        variance = _DARK_SHARE + 2 * (1 - _DARK_SHARE) * clean.clamp_min(0)
        grain = beside(camera_grain(clean.shape, random), clean)
        return clean.addcmul_(grain, variance.sqrt_(), value=stated.noise or 0)

    @property
    def map(self) -> NoiseMap:
        return self.described

    def spread(self, x: Tensor) -> Tensor | float:
        return (
            self.deviation if x.ndim < 2 else self.described.beside(x).clamp_min(self.deviation / 4)
        )

    def facts(self, units: Units) -> dict[str, Any]:
        spectrum = np.exp(self.described.spectrum, dtype=float).reshape(-1, 4).round(2).tolist()
        return super().facts(units) | {
            "deviation": self.deviation * units.span,
            "spectrum": spectrum,
        }

    def describe(self, units: Units) -> str:
        low, high = np.quantile(self.described.deviations, [0.05, 0.95]) * units.span
        return (
            f"camera, estimated at {self.level * units.span:.4g} of full scale; a pixel's runs "
            f"from {low:.2g} to {high:.2g}"
        )
