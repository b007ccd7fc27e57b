"""The PSFs of ideal widefield and confocal microscopes.

The field near focus is that of Richards and Wolf, "Electromagnetic diffraction in optical systems,
II", for unpolarised light and a sample of the immersion's index. Lengths are in nanometres.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pnp.errors import InputError, notes
from pnp.io.source import Unusable
from pnp.io.values import parse_number

KINDS = ("widefield", "confocal")
USAGE = "widefield:NA,NM, confocal:NA,NM"

_MOST_RADIUS, _MOST_PLANES = 128, 126  # taps from the centre
_IMMERSIONS = ((0.95, 1.0, "air"), (1.27, 1.333, "water"), (math.inf, 1.515, "oil"))


@dataclass(frozen=True)
class Microscope:
    """`pinhole` is its diameter in Airy units, or None for a widefield microscope."""

    aperture: float
    wavelength: float
    index: float
    pinhole: float | None = None

    @classmethod
    def parse(cls, kind: str, arguments: str, index: float | None) -> Microscope:
        try:
            numbers = [parse_number(part) for part in arguments.split(",")]
        except InputError:
            numbers = []
        counts = (2, 3) if kind == "confocal" else (2,)
        if len(numbers) not in counts or not (0.01 <= numbers[0] < 2 and 100 <= numbers[1] <= 2e4):
            raise Unusable(
                f"expected {kind}:NA,NM with the numerical aperture and the emitted wavelength in "
                f"nanometres, such as {kind}:1.4,520"
            )
        aperture, wavelength, pinhole = (*numbers, 1.0)[:3]
        if not 0 < pinhole <= 10:
            raise Unusable("the pinhole must be above 0 and at most 10 Airy units")
        if index is None:
            index, name = next(row[1:] for row in _IMMERSIONS if aperture <= row[0])
            notes.info(f"the immersion is taken to be {name}, of index {index}; --index sets it")
        if aperture >= index:
            raise Unusable(
                f"the aperture must be below the immersion's index, {index}; set --index"
            )
        return cls(aperture, wavelength, index, pinhole if kind == "confocal" else None)

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.aperture

    def intensity(self, radii: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """The widefield image of a point, at each depth and distance from the axis."""
        from scipy.special import j0, j1, roots_legendre

        k, widest = 2 * np.pi * self.index / self.wavelength, math.asin(self.aperture / self.index)
        phase = k * (radii.max() + abs(depths).max()) * widest
        nodes, weights = roots_legendre(32 + int(phase / 2))
        angles = (nodes + 1) * widest / 2
        sine, cosine = np.sin(angles), np.cos(angles)
        waves = np.exp(1j * k * np.outer(depths, cosine)) * (weights * np.sqrt(cosine) * sine)
        u = np.maximum(k * np.outer(sine, radii), 1e-9)
        zeroth, first = j0(u), j1(u)
        parts = ((1 + cosine, zeroth), (2**0.5 * sine, first), (1 - cosine, 2 * first / u - zeroth))
        return np.sum([abs((waves * factor) @ bessel) ** 2 for factor, bessel in parts], 0)

    def taps(self, voxel: tuple[float, float, float], shape: tuple[int, ...]) -> np.ndarray:
        """The light on each pixel of each plane, as far as matters to a Z×H×W image."""
        planes = min(shape[0] - 1, _MOST_PLANES)
        if self.pinhole is not None:  # the light falls with the square of the depth, or faster
            focus = self.wavelength / (self.index - math.sqrt(self.index**2 - self.aperture**2))
            planes = min(planes, math.ceil(3 * max(self.pinhole, 1) * focus / voxel[0]))
        slope = math.tan(math.asin(self.aperture / self.index))
        reach = planes * voxel[0] * slope + 12 * self.airy_radius
        if self.pinhole is not None:
            reach = min(reach, 8 * max(self.pinhole, 1) * self.airy_radius)
        lines = []
        for size, side in zip(shape[1:], voxel[1:], strict=True):
            if side > 20 * self.airy_radius:
                raise Unusable(f"it is far smaller than a pixel of {side:g} nm; check --voxel")
            radius = min(math.ceil(reach / side), max(size // 2, 4), _MOST_RADIUS)
            parts = math.ceil(8 * side / self.airy_radius)
            lines.append(
                (np.arange(radius + 1)[:, None] + (np.arange(parts) + 0.5) / parts - 0.5) * side
            )
        distances = np.hypot(lines[0][:, :, None, None], lines[1])
        furthest = distances.max() + (1 + (self.pinhole or 0)) * self.airy_radius
        radii = np.arange(0, furthest, self.airy_radius / 24)
        profiles = self.intensity(radii, np.arange(planes + 1) * voxel[0])
        if self.pinhole is not None:
            profiles *= self._through_pinhole(radii, profiles, self.pinhole * self.airy_radius)
        octant = np.array([np.interp(distances, radii, line).mean((1, 3)) for line in profiles])
        return np.pad(octant, [(size - 1, 0) for size in octant.shape], "reflect")

    @staticmethod
    def _through_pinhole(radii: np.ndarray, profiles: np.ndarray, opening: float) -> np.ndarray:
        """The light that passes, of a point at each distance from the pinhole's centre."""
        ring, centre = np.maximum(radii, 1e-6)[:, None], np.maximum(radii, 1e-6)
        cosines = (ring**2 + centre**2 - opening**2) / (2 * ring * centre)
        return profiles @ (ring * np.arccos(cosines.clip(-1, 1)))
