"""How far a kernel is from the blur that an image shows.

A scene's spectrum P is smooth, and never curves upwards. The data's is then P·(|K|² + ε²) + N,
where ε is the kernel's error: data that hold detail where the kernel says there can be none have a
large one. We fit that model for several ε, and for the kernel at several sizes, and compare the
residuals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from pnp.estimation.samples import busiest_windows
from pnp.optics.preparation import cropped

_ERRORS = (0.01, 0.02, 0.04, 0.08, 0.16, 0.32)
_SIZES = (0.9, 0.8, 0.7, 0.55, 0.4, 0.2)
_LEAST_SIDE, _MOST_FREQUENCIES = 40, 2500
_TAILS = 1e-3  # the share of a kernel that its size does not count
_MOST_AVOIDED = 0.02
_STIFFNESS = np.array([0, 2e-3, 2e-3, 2e-3, 2e-3, 1e-3, 1e-4, 1e-3])
_LIKELY, _CONVINCING, _SURE = 0.02, 0.04, 0.08  # shares by which the misfit must fall


class Mismatch(NamedTuple):
    """The kernel fits best at `size` times its own, with the `error` ε at each frequency. That does
    as much harm as white noise of the standard deviation `level`. If `sure`, it is not chance."""

    size: float = 1.0
    error: float = 0.0
    level: float = 0.0
    sure: bool = False


class _Fit(NamedTuple):
    misfit: float
    parameters: np.ndarray


def find_mismatch(
    image: Tensor,
    avoided: Tensor | None,
    kernel: np.ndarray,
    noise: float,
    white: bool,
    relative_error: float = 0.0,
) -> Mismatch:
    """For a C×H×W image whose holes are filled, and which is best not judged where `avoided`.
    A kernel with a `relative_error` is an estimate: its size has been fitted already, and it is
    wrong by at least that share of its norm."""
    extent, sized = max(cropped(kernel, _TAILS).shape), relative_error > 0
    if min(image.shape[1:]) < max(_LEAST_SIDE, 1.5 * extent):
        return Mismatch()
    side = min(max(4 * extent, 64), 320, *image.shape[1:])
    windows = busiest_windows(image, avoided, side, max(2, (400 // side) ** 2))
    if avoided is not None:  # clipping and filling make edges that no blur explains
        windows = [window for window in windows if avoided[window].float().mean() < _MOST_AVOIDED]
    if not windows:
        return Mismatch()
    parts = np.stack([image[:, *window].mean(0).cpu().numpy() for window in windows])
    spectrum = _Spectrum(parts, kernel, noise / len(image) ** 0.5, white)
    exact = spectrum.fit(power := spectrum.kernel_power(1.0))
    errors = {error: spectrum.fit(power + error**2 * spectrum.doubt, exact) for error in _ERRORS}
    sizes = {s: exact if sized else spectrum.fit(spectrum.kernel_power(s), exact) for s in _SIZES}
    least = min(fit.misfit for fit in errors.values())
    size = min(sizes, key=lambda key: sizes[key].misfit)
    if sizes[size].misfit < min((1 - _CONVINCING) * exact.misfit, least):
        return Mismatch(size, sure=True)
    if sizes[size].misfit < min((1 - _LIKELY) * exact.misfit, least):
        return Mismatch(_SIZES[0])  # a kernel that is too wide does far more harm than a narrow one
    enough = least + _LIKELY / 2 * exact.misfit
    error = next(key for key, fit in errors.items() if fit.misfit <= enough)
    error = error if least <= (1 - _LIKELY) * exact.misfit else 0.0
    if not (error := max(error, relative_error * float(np.linalg.norm(kernel)))):
        return Mismatch()
    scene, floor = spectrum.parts(errors.get(error, exact).parameters)
    wrong = error**2 * spectrum.doubt
    amplification = power / (power + wrong + floor / scene) ** 2
    level = float(np.average(wrong * scene, weights=amplification) ** 0.5)
    return Mismatch(1.0, error, level, least < (1 - _SURE) * exact.misfit)


def resized_kernel(kernel: np.ndarray, size: float) -> np.ndarray:
    """The kernel shrunk about its centre of mass, in an array of the same shape."""
    for axis in (0, 1):
        places = np.arange(kernel.shape[axis])
        centre = places @ kernel.sum(1 - axis) / kernel.sum()
        shares = np.sinc(places[:, None] - centre - size * (places - centre))
        kernel = np.moveaxis(np.tensordot(shares, kernel, (1, axis)), 0, axis)
    return kernel.clip(0) / kernel.clip(0).sum()


class _Spectrum:
    """Welch's estimate of square parts' spectrum, at frequencies spread over the radii."""

    def __init__(self, parts: np.ndarray, kernel: np.ndarray, noise: float, white: bool) -> None:
        side = parts.shape[-1]
        taper = np.hanning(side + 2)[1:-1]
        self._kernel, self._taper = kernel, taper / np.linalg.norm(taper)
        parts = (parts - parts.mean((1, 2), keepdims=True)) * np.outer(self._taper, self._taper)
        powers = np.abs(np.fft.rfft2(parts)) ** 2
        rows, columns = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
        radius, angle = 2 * np.pi * np.hypot(rows, columns), np.arctan2(rows, columns)
        usable = (radius > 2 * np.pi * 2.5 / side) & (radius < (np.pi if white else 2))
        chances = usable / np.maximum(radius, 1e-3)
        chances = np.minimum(chances * _MOST_FREQUENCIES / chances.sum(), 1)
        self._at = at = np.random.default_rng(0).random(radius.shape) < chances
        radius, angle, weights = radius[at], angle[at], 1 / (radius[at] * chances[at])
        self._weights, self._logs = weights / weights.sum(), np.log(powers.mean(0)[at] + 1e-12)
        turns = [np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle)]
        ones = np.ones_like(radius)
        self._scene = np.column_stack([ones, -np.log(radius), *turns, -(radius**2)])
        self._noise = np.column_stack([ones, -(radius**2) * (not white)])
        self._start = np.array([np.log(2e-3), 2.5, 0, 0, 0, 0, np.log(noise**2), 0])
        self.doubt = 1 - self.kernel_power(1.0).clip(0, 1)  # a kernel's sum is known

    def kernel_power(self, size: float) -> np.ndarray:
        """|K|² for the kernel at this size, as the taper smears it."""
        side = len(self._taper)
        rows, columns = (
            np.exp(-2j * np.pi * size * np.outer(frequencies, np.arange(taps)))
            for frequencies, taps in zip(
                (np.fft.fftfreq(side), np.fft.rfftfreq(side)), self._kernel.shape, strict=True
            )
        )
        lags = np.fft.irfft2(np.abs(rows @ self._kernel @ columns.T) ** 2, (side, side))
        overlap = np.fft.irfft(np.abs(np.fft.rfft(self._taper)) ** 2, side)
        return np.fft.rfft2(lags * np.outer(overlap, overlap)).real[self._at].clip(1e-9)

    def parts(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P and N."""
        return np.exp(self._scene @ parameters[:6]), np.exp(self._noise @ parameters[6:])

    def fit(self, power: np.ndarray, near: _Fit | None = None) -> _Fit:
        """Gauss–Newton steps on the logarithms, with little weight on peaks."""
        p = self._start if near is None else near.parameters
        for _ in range(10 if near is None else 6):
            scene, noise = self.parts(p)
            share = scene * power / (total := scene * power + noise)
            miss = self._logs - np.log(total)
            slopes = np.hstack([self._scene * share[:, None], self._noise * (1 - share[:, None])])
            weighted = slopes.T * (self._weights / (1 + miss**2 / 4))
            pull = weighted @ miss - _STIFFNESS * (p - self._start)
            free = np.ones(8)
            free[[5, 7]] = (p[[5, 7]] > 0) | (pull[[5, 7]] > 0)
            matrix = (weighted @ slopes) * np.outer(free, free) + np.diag(_STIFFNESS + 1e-4)
            p = p + np.linalg.solve(matrix, pull * free).clip(-2, 2)
            p[[5, 7]] = p[[5, 7]].clip(0, 5)
        scene, noise = self.parts(p)
        miss = self._logs - np.log(scene * power + noise)
        misfit = 4 * self._weights @ np.log1p(miss**2 / 4) + _STIFFNESS @ (p - self._start) ** 2
        return _Fit(float(misfit), p)
