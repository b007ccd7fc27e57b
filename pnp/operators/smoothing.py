"""Gaussian means, and soft weights for the pixels that count in them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from pnp.operators.fourier import fast_length

_REACH = 4  # standard deviations
_LEAST_WEIGHT = 1e-3  # far above the transforms' rounding


def local_sum(x: Tensor, std: float) -> Tensor:
    """Of …×H×W with zeros round it, under a Gaussian whose sum is 1."""
    height, width = x.shape[-2:]
    grid = [fast_length(side + math.ceil(_REACH * std)) for side in (height, width)]
    down, across = (_response(side, std, x) for side in grid)
    spectrum = torch.fft.rfft2(x, grid).mul_(down[:, None]).mul_(across[: grid[1] // 2 + 1])
    return torch.fft.irfft2(spectrum, grid)[..., :height, :width]


def local_mean(x: Tensor, std: float, weights: Tensor | None = None) -> Tensor:
    """It fades to 0 where no pixel within reach has any weight."""
    if weights is None:
        return local_sum(x, std) / local_sum(x.new_ones(x.shape[-2:]), std)
    return local_sum(x * weights, std) / local_sum(weights, std).clamp_min(_LEAST_WEIGHT)


def independent_pixels(std: float) -> float:
    """The factor by which such a sum lowers the variance of white noise."""
    return 4 * math.pi * std**2


def soft_step(ratio: Tensor, power: int) -> Tensor:
    """A weight that rises from 0 to 1, and is a half at a ratio of 1."""
    return 1 - 1 / (1 + ratio.clamp_min(0) ** power)


def _response(length: int, std: float, like: Tensor) -> Tensor:
    places = torch.fft.fftfreq(length, 1 / length, dtype=like.dtype, device=like.device)
    taps = places.square_().div_(-2 * std**2).exp_()
    return torch.fft.fft(taps / taps.sum()).real
