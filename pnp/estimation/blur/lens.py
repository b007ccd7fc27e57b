"""The blur of a lens: a disk for missed focus, or a Gaussian for softness.

A photograph's power falls with frequency by a power law. Blur multiplies that by its own power, and
a disk leaves dark rings whose radii give its size far more exactly than edges do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from pnp.estimation.blur import taps
from pnp.estimation.blur.plane import Plane
from pnp.optics.shapes import make_shape

_BAND = (0.02, 0.4)  # cycles a pixel
_SLOPE, _SLOPE_WEIGHT = -2.5, 0.003  # the usual exponent, and how firmly it is expected
_SIZES = 300
_CLEAR_RINGS, _ROUND = 0.6, 0.72
_SECTORS, _AGREEMENT = 3, 0.12
_ROUGHLY, _CLOSELY = 0.45, 0.9


def lens_kernel(plane: Plane, free: Tensor, limit: int) -> tuple[str, Tensor] | None:
    """The formula and the taps of a lens's blur, if the data support one rather than `free`."""
    power = _Power.of(plane.regions(max(free.shape)))
    rings = Rings(power)
    radius, disk_error = rings.disk(limit / 2)
    width, gaussian_error = rings.gaussian(limit / 4)
    disk, gaussian = _shape("disk", radius, free, limit), _shape("gaussian", width, free, limit)
    like_disk, like_gaussian = (taps.likeness(free, kernel) for _, kernel in (disk, gaussian))
    if disk_error < _CLEAR_RINGS * gaussian_error and like_disk > _ROUGHLY:
        # A straight shake leaves dark bands too, but only in one direction.
        others = (Rings(power, sector).disk(limit / 2)[0] for sector in range(_SECTORS))
        if all(abs(other / radius - 1) < _AGREEMENT for other in others):
            return disk
    narrow, wide = taps.widths(free**2)
    if narrow < _ROUND * wide:
        return None
    # Undoing a Gaussian is the bolder step, so the spectrum and the edges must both ask for it.
    if gaussian_error < disk_error and like_gaussian > max(like_disk - 0.01, _CLOSELY):
        return gaussian
    return disk if like_disk > _CLOSELY else None


def _shape(name: str, size: float, like: Tensor, limit: int) -> tuple[str, Tensor]:
    kernel = torch.from_numpy(make_shape(name, f"{size:.2f}")).to(like)
    return f"{name}:{size:.2f}", taps.centred(kernel / kernel.sum(), 1, limit)


class _Power(NamedTuple):
    """The mean logarithm of the regions' power at each frequency of the band, and where that is."""

    values: np.ndarray
    frequency: np.ndarray
    ring: np.ndarray
    sector: np.ndarray

    @staticmethod
    def of(regions: list[Plane]) -> _Power:
        values = torch.stack([region.values for region in regions])
        height, width = values.shape[1:]
        rows, columns = (torch.hann_window(n, device=values.device).sqrt() for n in (height, width))
        tapered = (values - values.mean((1, 2), keepdim=True)) * rows[:, None] * columns
        power = torch.fft.rfft2(tapered).abs().square().add(1e-12).log().mean(0).cpu().numpy()
        place = 1j * np.fft.fftfreq(height)[:, None] + np.fft.rfftfreq(width)
        inside = (abs(place) > _BAND[0]) & (abs(place) < _BAND[1])
        frequency, turn = abs(place[inside]), np.angle(place[inside]) / np.pi
        ring = (frequency * min(height, width, 512)).round()
        return _Power(power[inside], frequency, ring, np.floor(turn * _SECTORS) % _SECTORS)


class Rings:
    """The power on each ring of frequencies, all round or in one sector."""

    def __init__(self, power: _Power, sector: int | None = None) -> None:
        chosen = slice(None) if sector is None else power.sector == sector
        _, ring, counts = np.unique(power.ring[chosen], return_inverse=True, return_counts=True)
        self._frequency = np.bincount(ring, power.frequency[chosen]) / counts
        self._power = np.bincount(ring, power.values[chosen]) / counts

    def disk(self, largest: float) -> tuple[float, float]:
        """The radius that fits best, and its error."""
        radii = np.geomspace(1, largest, _SIZES)
        phase = 2 * np.pi * radii[:, None] * self._frequency
        # Rings have a width, and clipping and gamma let light into them.
        gain = (2 * special.j1(phase) / phase) ** 2 + 0.1 / (1 + phase**3)
        return self._best(radii, np.log(gain))

    def gaussian(self, largest: float) -> tuple[float, float]:
        """The standard deviation that fits best, and its error."""
        widths = np.geomspace(0.3, largest, _SIZES // 3)
        return self._best(widths, -((2 * np.pi * widths[:, None] * self._frequency) ** 2))

    def _best(self, sizes: np.ndarray, gains: np.ndarray) -> tuple[float, float]:
        """Fits one power law times each gain, plus another for the noise, by Gauss–Newton."""
        line = np.stack([np.ones_like(self._frequency), np.log(self._frequency / _BAND[0])], 1)
        usual = np.array([self._power[:3].mean(), _SLOPE, self._power[-3:].mean(), 0])
        firmness = np.array([0, _SLOPE_WEIGHT, 0, _SLOPE_WEIGHT / 3])
        laws = np.tile(usual, (len(sizes), 1))
        for _ in range(15):
            scene, noise = laws[:, :2] @ line.T + gains, laws[:, 2:] @ line.T
            error = self._power - np.logaddexp(scene, noise)
            cost = (error**2).mean(1) + (laws - usual) ** 2 @ firmness
            share = special.expit(scene - noise)[..., None]
            slopes = np.concatenate([share * line, (1 - share) * line], 2)
            normal = slopes.mT @ slopes / len(line) + np.diag(firmness + 1e-3)
            pull = (slopes * error[..., None]).mean(1) - firmness * (laws - usual)
            laws += np.linalg.solve(normal, pull[..., None])[..., 0].clip(-1, 1)
        return float(sizes[cost.argmin()]), float(cost.min())
