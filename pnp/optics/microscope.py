"""The PSFs of widefield and confocal microscopes. Lengths are in nanometres.

The field near focus is that of Richards and Wolf, "Electromagnetic diffraction in optical systems,
II", for unpolarised light. Where the specimen's index is not the immersion's, each plane wave is
refracted at the cover glass, with Fresnel's coefficients, which causes spherical aberration.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pnp.errors import InputError, notes
from pnp.io.source import Unusable
from pnp.io.values import parse_number

KINDS = ("widefield", "confocal")
USAGE = "widefield:NA,NM, confocal:NA,NM"

_MOST_RADIUS, _MOST_PLANES = 128, 126  # taps from the centre
_BEYOND = 8  # voxels outside a stack from which a restoration lets light come
_EXCITING = 0.93  # of the emitted wavelength, for the usual dyes
_DEEPEST = 2e5
_IMMERSIONS = ((0.95, 1.0, "air"), (1.27, 1.333, "water"), (math.inf, 1.515, "oil"))


@dataclass(frozen=True)
class Microscope:
    """`wavelength` is the emitted one and `index` the immersion's. A confocal microscope has a
    `pinhole`, whose diameter is in Airy units, and an `exciting` wavelength. The point lies `depth`
    below the cover glass, in a medium whose index is `specimen`, or else the immersion's. The
    depth is negative if the stack's planes run towards the cover glass."""

    aperture: float
    wavelength: float
    index: float
    pinhole: float | None = None
    exciting: float | None = None
    specimen: float | None = None
    depth: float = 0.0

    @classmethod
    def parse(cls, kind: str, arguments: str, index: float | None) -> Microscope:
        """From `NA,NM`, for a confocal one `,PINHOLE`, and any of `,NAME=NUMBER`."""
        numbers, named = _numbers(kind, arguments)
        aperture, wavelength, pinhole = (*numbers, 1.0)[:3]
        if not 0 < pinhole <= 10:
            raise Unusable("the pinhole must be above 0 and at most 10 Airy units")
        if ("specimen" in named) != ("depth" in named):
            raise Unusable("give the specimen's index and the depth: specimen=1.38,depth=10000")
        if not (1 <= named.get("specimen", 1) <= 2 and abs(named.get("depth", 0)) <= _DEEPEST):
            raise Unusable("specimen is an index from 1 to 2, and depth at most 200000 nm")
        if kind == "confocal" and "exciting" not in named:
            named["exciting"] = guess = _EXCITING * wavelength
            notes.info(f"the exciting light is taken to be of {guess:.0f} nm; exciting=NM sets it")
        if not 0.3 <= named.get("exciting", wavelength) / wavelength <= 1:
            raise Unusable("exciting is a wavelength in nanometres, at most the emitted one")
        if index is None:
            index, name = next(row[1:] for row in _IMMERSIONS if aperture <= row[0])
            notes.info(f"the immersion is taken to be {name}, of index {index}; --index sets it")
        if aperture >= index:
            raise Unusable(
                f"the aperture must be below the immersion's index, {index}; set --index"
            )
        return cls(aperture, wavelength, index, pinhole if kind == "confocal" else None, **named)

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.aperture

    def intensity(self, radii: np.ndarray, defocus: np.ndarray) -> np.ndarray:
        """The widefield image of a point at each distance from the axis, with the objective moved
        by each `defocus` into the specimen from where it would focus if the indices matched."""
        from scipy.special import j0, j1, roots_legendre

        k, ratio = (
            2 * np.pi * self.index / self.wavelength,
            (self.specimen or self.index) / self.index,
        )
        widest = math.asin(self.aperture / self.index)
        path = radii.max() + abs(defocus).max() + self.depth * abs(ratio**2 - 1) ** 0.5
        nodes, weights = roots_legendre(64 + int(k * path * widest / 2))
        angles = (nodes + 1) * widest / 2
        sine, cosine = np.sin(angles), np.cos(angles)
        inner = np.emath.sqrt(1 - (sine / ratio) ** 2)  # imaginary beyond the critical angle
        across, along = 2 * cosine / (cosine + ratio * inner), 2 * cosine / (ratio * cosine + inner)
        paths = self.depth * (ratio * inner - cosine) - np.outer(defocus, cosine)
        waves = np.exp(1j * k * paths) * (weights * np.sqrt(cosine) * sine)
        u = np.maximum(k * np.outer(sine, radii), 1e-9)
        zeroth, first = j0(u), j1(u)
        parts = (
            (across + along * inner, zeroth),
            (2**0.5 * along * sine / ratio, first),
            (across - along * inner, 2 * first / u - zeroth),
        )
        return np.sum([abs((waves * factor) @ bessel) ** 2 for factor, bessel in parts], 0)

    def focus(self) -> float:
        """The defocus at which a point is brightest. Refraction moves it away from 0."""
        if self.specimen is None:
            return 0.0
        span = self.depth * abs(self.index**2 - self.specimen**2) ** 0.5 + self._focal_depth
        defocus = np.linspace(-span, span, 2 * math.ceil(20 * span / self._focal_depth) + 1)
        return float(defocus[self.intensity(np.zeros(1), defocus).argmax()])

    @property
    def _focal_depth(self) -> float:
        """From the focus to the first dark point on the axis."""
        return self.wavelength / (self.index - math.sqrt(self.index**2 - self.aperture**2))

    def taps(self, voxel: tuple[float, float, float], shape: tuple[int, ...]) -> np.ndarray:
        """The light on each pixel of each plane, centred on the brightest. It reaches from any
        voxel of a Z×H×W image to any other, since a cut in the haze would pass for a structure."""
        if self.depth < 0:
            return replace(self, depth=-self.depth).taps(voxel, shape)[::-1]
        focus = self.focus()
        planes = min(shape[0] - 1 + _BEYOND, _MOST_PLANES) if shape[0] > 1 else 0
        if self.pinhole is not None:  # the light falls with the square of the depth, or faster
            length = 3 * max(self.pinhole, 1) * self._focal_depth + abs(focus)
            planes = min(planes, math.ceil(length / voxel[0]))
        slope = math.tan(math.asin(self.aperture / self.index))
        reach = (planes * voxel[0] + abs(focus)) * slope + 12 * self.airy_radius
        if self.pinhole is not None:
            reach = min(reach, 8 * max(self.pinhole, 1) * self.airy_radius)
        lines = []
        for size, side in zip(shape[1:], voxel[1:], strict=True):
            if side > 20 * self.airy_radius:
                raise Unusable(f"it is far smaller than a pixel of {side:g} nm; check --voxel")
            radius = min(
                math.ceil(reach / side), max(size if planes else size // 2, 4), _MOST_RADIUS
            )
            parts = math.ceil(8 * side / self.airy_radius)
            lines.append(
                (np.arange(radius + 1)[:, None] + (np.arange(parts) + 0.5) / parts - 0.5) * side
            )
        distances = np.hypot(lines[0][:, :, None, None], lines[1])
        furthest = distances.max() + (1 + (self.pinhole or 0)) * self.airy_radius
        radii = np.arange(0, furthest, self.airy_radius / 24)
        defocus = focus + np.arange(-planes, planes + 1) * voxel[0]
        profiles = self.intensity(radii, defocus)
        if self.pinhole is not None:
            laser = replace(self, wavelength=self.exciting or self.wavelength)
            profiles = self._through_pinhole(radii, profiles, self.pinhole * self.airy_radius)
            profiles *= laser.intensity(radii, defocus)
        quarter = np.array([np.interp(distances, radii, line).mean((1, 3)) for line in profiles])
        return np.pad(quarter, [(0, 0), *((size - 1, 0) for size in quarter.shape[1:])], "reflect")

    @staticmethod
    def _through_pinhole(radii: np.ndarray, profiles: np.ndarray, opening: float) -> np.ndarray:
        """The light that passes, of a point at each distance from the pinhole's centre."""
        ring, centre = np.maximum(radii, 1e-6)[:, None], np.maximum(radii, 1e-6)
        cosines = (ring**2 + centre**2 - opening**2) / (2 * ring * centre)
        return profiles @ (ring * np.arccos(cosines.clip(-1, 1)))


def _numbers(kind: str, arguments: str) -> tuple[list[float], dict[str, float]]:
    """Those without a name, and those with one."""
    names = {"specimen", "depth"} | ({"exciting"} if kind == "confocal" else set())
    parts = [part.rpartition("=") for part in arguments.split(",")]
    try:
        numbers = [parse_number(value) for _, sign, value in parts if not sign]
        named = {name.strip().lower(): parse_number(value) for name, sign, value in parts if sign}
    except InputError:
        numbers, named = [], {}
    counts = (2, 3) if kind == "confocal" else (2,)
    if len(numbers) not in counts or not (0.01 <= numbers[0] < 2 and 100 <= numbers[1] <= 2e4):
        raise Unusable(
            f"expected {kind}:NA,NM with the numerical aperture and the emitted wavelength in "
            f"nanometres, such as {kind}:1.4,520"
        )
    if unknown := named.keys() - names:
        raise Unusable(f"{kind} has no {min(unknown)}=; it takes {'=, '.join(sorted(names))}=")
    return numbers, named
