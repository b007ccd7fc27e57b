"""Keep a denoiser's fine detail only where the data show some.

In a very dim frame a prior for photographs joins specks of noise into fibres. Real detail raises
the data's power at middle frequencies over that at the highest, however well the noise was read.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.model.problem import InverseProblem
from pnp.operators.smoothing import local_mean, soft_step

_MISREAD = 1.8  # the finest band is taken for noise up to this many times the variance read
_SMOOTH = 1.5  # pixels


class _Band(NamedTuple):
    """It lies between two Gaussians, and its power is the mean over a third, all in pixels. Half
    of the detail is kept at so many times the noise's power."""

    fine: float
    coarse: float
    nearby: float
    sure: float


_BANDS = (_Band(0, 0.6, 5, 1.6), _Band(0.8, 1.6, 5, 2.2), _Band(1.6, 3.2, 16, 2.5))


def without_doubtful_detail(problem: InverseProblem, x: Tensor) -> Tensor:
    """For the B×C×H×W result of denoising."""
    data = problem.filled()
    spread = problem.spread(local_mean(data, _SMOOTH))
    powers = []
    for band in _BANDS:
        squares = _passed(data, band).div_(spread).square_().mean(1, keepdim=True)
        powers.append(local_mean(squares, band.nearby).div_(_white_power(band)))
    noise = powers[0].clamp(1, _MISREAD)
    *fine, coarse = (soft_step(p / b.sure / noise, 8) for p, b in zip(powers, _BANDS, strict=True))
    kept = torch.maximum(*fine)
    if problem.samples.missing is not None:  # holes are no evidence of a plain scene
        kept = 1 - (1 - kept) * problem.known_nearby() ** 4
    # Coarse evidence shows that there are shapes, but not that they have fine edges or threads.
    smooth = local_mean(x, _SMOOTH).lerp_(local_mean(x, _BANDS[0].coarse), coarse)
    return smooth.lerp_(x, kept)


def _passed(x: Tensor, band: _Band) -> Tensor:
    return (local_mean(x, band.fine) if band.fine else x) - local_mean(x, band.coarse)


@functools.cache
def _white_power(band: _Band) -> float:
    point = torch.zeros(33, 33, device="cpu")
    point[16, 16] = 1
    return float(_passed(point, band).square().sum())
