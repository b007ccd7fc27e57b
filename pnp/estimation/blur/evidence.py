"""How well a kernel accounts for a picture: the one measure by which blurs are compared.

The picture's power spectrum is modelled as P·(|K|² + ε²·(1 − |K|²)) + N. The scene's spectrum P is
a power law with a level for each direction and a little softness, K is the kernel's response, ε its
error, and N the noise. A kernel's evidence is the log posterior of the best P, ε and N.

Each ring of frequencies counts alike, however much power it holds, and peaks count little. So a
scene that repeats, or whose lines run one way, is no evidence of a blur: a kernel gains only by
foretelling where the picture has no detail.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import fft

from pnp.estimation.blur.plane import Plane

SMALLEST_SIDE = 40
_WINDOW, _PIXELS = 64, 320_000
_WINDOW_TO_KERNEL = 4  # smaller windows smear the peaks of bricks into a shake's bands
_HIGHEST, _FREQUENCIES = 2.8, 1500  # in radians a pixel; how many are read
_SAMPLES = 150  # the independent values in a scene's departure from the model
_HARMONICS, _STEPS = 4, 25
_GROSS_ERROR = 0.2  # ε is half-normal with this deviation
# Each unknown's usual value and deviation. The noise's level is relative to the one that was read.
_PRIORS = (
    (-9.0, 4.0),  # log ε²
    (0.0, 2.0),  # log N
    (0.0, 0.5),  # the variance of a Gaussian by which N fades
    (0.0, 0.3),  # that of the scene's softness, which is negative if it was sharpened
    (2.6, 0.35),  # the power law's exponent
    (-6.0, 10.0),  # log P
    *[(0.0, 0.5)] * (2 * _HARMONICS),  # its Fourier series in the direction
)
_USUAL, _SPREAD = np.array(_PRIORS).T


class Fit(NamedTuple):
    """The `evidence` is in nats, up to a constant. The `error` ε does as much harm to a
    restoration as white noise of the standard deviation `level`. `floor` is the noise's own
    deviation at the highest frequencies, and `noise` that at those that get amplified."""

    evidence: float
    error: float
    level: float
    floor: float
    noise: float


class Spectrum:
    """Welch's estimate from a plane's valid slopes, fine enough for kernels of this `extent`.
    Noise that is not `white` may fade towards high frequencies."""

    def __init__(self, plane: Plane, extent: int, white: bool) -> None:
        regions = plane.regions(extent, _PIXELS)
        side = min(max(_WINDOW_TO_KERNEL * extent, _WINDOW), min(regions[0].values.shape) - 1)
        power, tapers = np.sum([_periodogram(region, side) for region in regions], 0)
        overlap = fft.irfft2(tapers, (side, side))
        weight = max(float(overlap[0, 0]), 1e-9)
        self._overlap = overlap / weight
        down, across = 2 * np.pi * fft.fftfreq(side)[:, None], 2 * np.pi * fft.rfftfreq(side)
        self._axes, self.radius = (down, across), np.hypot(down, across).clip(1e-6)
        chances = ((self.radius > 5 * np.pi / side) & (self.radius < _HIGHEST)) / self.radius
        chances = np.minimum(chances * _FREQUENCIES / chances.sum(), 1)
        self._at = at = np.random.default_rng(0).random(chances.shape) < chances
        slopes = 2 - np.cos(down) - np.cos(across)  # their mean power, at each frequency
        self._logs = np.log(power[at] / weight / slopes[at] + 1e-14)
        radius, ones = self.radius[at], np.ones(at.sum())
        self._weights = (weights := 1 / (radius * chances[at])) / weights.sum()
        turns = 2 * np.arange(1, _HARMONICS + 1)[:, None] * np.arctan2(down, across)[at]
        self._variance = max(plane.noise, 1e-5) ** 2
        self._noise = np.vstack([ones, -(radius**2) * (not white)])
        self._scene = np.vstack([-(radius**2), -np.log(radius), ones, np.cos(turns), np.sin(turns)])

    def evidence(self, kernel: torch.Tensor) -> float:
        return self.fit(self.power(kernel.cpu().numpy())).evidence

    def power(self, kernel: np.ndarray, size: float = 1.0) -> np.ndarray:
        """|K|² of the kernel at `size` times its own, on the grid that `radius` has."""
        rows, columns = (
            np.exp(-1j * size * np.outer(frequencies, np.arange(taps)))
            for frequencies, taps in zip(self._axes, kernel.shape, strict=True)
        )
        return np.abs(rows @ kernel @ columns.T) ** 2

    def fit(self, power: np.ndarray, least_error: float = 0.0, exact: bool = False) -> Fit:
        """By reweighted Gauss–Newton steps. An `exact` kernel has only the `least_error`."""
        lags = fft.irfft2(power, self._overlap.shape) * self._overlap  # as the tapers smear it
        power = fft.rfft2(lags).real[self._at].clip(1e-9)
        doubt, p = (1 - power).clip(0), _USUAL.copy()  # a kernel's sum is known
        p[5] += np.average(self._logs - p[3:] @ self._scene, weights=self._weights * power**2)
        for _ in range(_STEPS):
            scene, noise = (
                np.exp(p[3:] @ self._scene),
                self._variance * np.exp(p[1:3] @ self._noise),
            )
            unknown = 0 if exact else math.exp(p[0])
            blurred = scene * (power + (least_error**2 + unknown) * doubt)
            total = blurred + noise
            miss, prior = self._logs - np.log(total), (p - _USUAL) / _SPREAD
            misfit, gross = self._weights @ np.log1p(miss**2) + 1e-9, unknown / _GROSS_ERROR**2 / 2
            evidence = -(_SAMPLES * math.log(misfit) + prior @ prior) / 2 - gross
            slopes = np.vstack(
                [scene * unknown * doubt, self._noise * noise, self._scene * blurred]
            )
            weighted = slopes / total * (_SAMPLES / misfit * self._weights / (1 + miss**2))
            pull = weighted @ miss - prior / _SPREAD
            curvature = weighted @ (slopes / total).T + np.diag(_SPREAD**-2)
            pull[0], curvature[0, 0] = pull[0] - gross, curvature[0, 0] + gross
            if (step := np.linalg.solve(curvature, pull)) @ pull < 0.02:
                break
            p += step / max(1, abs(step).max() / 2)
        error, amplification = math.sqrt(least_error**2 + unknown), power * (scene / total) ** 2
        level = error * np.average(doubt * scene, weights=amplification) ** 0.5
        amplified = float(np.average(noise, weights=amplification)) ** 0.5
        return Fit(float(evidence), error, float(level), math.sqrt(noise.min()), amplified)


def _periodogram(region: Plane, side: int) -> list[np.ndarray]:
    """The summed power of the slopes in windows that overlap by half, and that of their tapers."""
    tops, lefts = (
        np.linspace(0, size - 1 - side, math.ceil(2 * (size - 1) / side) - 1).round().astype(int)
        for size in region.values.shape
    )
    cuts = [np.s_[top : top + side + 1, left : left + side + 1] for top in tops for left in lefts]
    values, valid = (torch.stack([x[cut] for cut in cuts]) for x in (region.values, region.valid))
    slopes = torch.stack([values[:, 1:, :-1], values[:, :-1, 1:]]) - values[:, :-1, :-1]
    known = torch.stack([valid[:, 1:, :-1], valid[:, :-1, 1:]]) & valid[:, :-1, :-1]
    line = torch.hann_window(side + 1, device=values.device)[1:]
    tapers = known * torch.outer(line, line)
    spectra = (torch.fft.rfft2(x) for x in (slopes.where(known, 0) * tapers, tapers))
    return [spectrum.abs().square().sum((0, 1)).cpu().numpy() for spectrum in spectra]
