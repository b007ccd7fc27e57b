"""Gaussian means, and soft weights for the pixels that count in them."""

from __future__ import annotations

import functools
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
    down, across = (_response(side, std, x.dtype, x.device) for side in grid)
    spectrum = torch.fft.rfft2(x, grid).mul_(down[:, None]).mul_(across[: grid[1] // 2 + 1])
    return torch.fft.irfft2(spectrum, grid)[..., :height, :width]


def local_mean(x: Tensor, std: float, weights: Tensor | None = None) -> Tensor:
    """It fades to 0 where no pixel within reach has any weight."""
    if weights is None:
        down, across = (_coverage(side, std, x.dtype, x.device) for side in x.shape[-2:])
        return (local_sum(x, std) / down[:, None]).div_(across)
    return local_sum(x * weights, std) / local_sum(weights, std).clamp_min(_LEAST_WEIGHT)


def independent_pixels(std: float) -> float:
    """The factor by which such a sum lowers the variance of white noise."""
    return 4 * math.pi * std**2


def soft_step(ratio: Tensor, power: int) -> Tensor:
    """A weight that rises from 0 to 1, and is a half at a ratio of 1."""
    return 1 - 1 / (1 + ratio.clamp_min(0) ** power)


@functools.lru_cache(256)
def _response(length: int, std: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    places = torch.fft.fftfreq(length, 1 / length, dtype=dtype, device=device)
    taps = places.square_().div_(-2 * std**2).exp_()
    return torch.fft.fft(taps / taps.sum()).real


@functools.lru_cache(256)
def _coverage(length: int, std: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The share of the Gaussian that lies inside, at each place of a line."""
    grid = fast_length(length + math.ceil(_REACH * std))
    ones = torch.fft.fft(torch.ones(length, dtype=dtype, device=device), grid)
    return torch.fft.ifft(ones * _response(grid, std, dtype, device)).real[:length]
