"""Noise that goes before the solve, since least squares would take it for strong white noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from pnp.model.noise import NoiseMap
from pnp.model.problem import InverseProblem
from pnp.operators.base import by_planes
from pnp.operators.opponent import opponent

_LEFT, _LEAST_LEFT = 0.2, 0.003  # after denoising: of the noise, and of the contrast
_PEAK = 1.5  # of the level: nine in ten of white noise's Fourier coefficients are smaller
_EVEN = 0.85  # a spectrum this alike in all directions is not worth a pass of the network


def without_grain(problem: InverseProblem, denoised: Callable[[Tensor], Tensor]) -> InverseProblem:
    """Grain and blocks go before a picture is enlarged, while they have their own size."""
    share = min(math.hypot(_LEFT, _LEAST_LEFT / problem.level), 1.0)
    problem = _with_data(problem, denoised(problem.filled()), share)
    samples = replace(problem.samples, trust=None)
    return replace(problem, samples=samples, level=share * problem.level)


def without_stripes(
    problem: InverseProblem, noise: NoiseMap, denoised: Callable[[Tensor], Tensor]
) -> InverseProblem:
    """Noise that gathers at few frequencies would be sharpened as detail. Of what the denoiser
    takes out, as much goes back as white noise could be, since it holds the faint detail too."""
    (most, usual), level = noise.gains, problem.degradation.noise.level
    if usual > _EVEN * most:
        return problem
    white = max(level * usual / most, problem.degradation.noise.spread(problem.data.new_zeros(())))

    def clipped(planes: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(planes, norm="ortho")
        spectrum /= (spectrum.abs() / (_PEAK * white)).clamp_min_(1)
        return torch.fft.irfft2(spectrum, planes.shape[-2:], norm="ortho")

    clean = denoised(data := problem.filled())
    clean += opponent(by_planes(clipped, opponent(data - clean)), inverse=True)
    return _with_data(problem, clean, (usual / most) ** 0.5)  # some are left, so the level stays


def _with_data(problem: InverseProblem, data: Tensor, share: float) -> InverseProblem:
    """They have this share of the noise."""
    missing, left = problem.samples.missing, problem.noise_left
    data = data if missing is None else data.masked_fill_(missing, 0)
    left = share * (data.new_ones(()) if left is None else left)
    return replace(problem, samples=replace(problem.samples, data=data), noise_left=left)
