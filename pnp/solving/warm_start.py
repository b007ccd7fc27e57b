"""Warm starts: a few denoiser calls with a falling σ take an image most of the way."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch.nn.functional as F
from torch import Tensor

from pnp.operators import Blur
from pnp.solvers.half_quadratic import nearest_fit
from pnp.solving.effort import Effort
from pnp.solving.objective import Objective
from pnp.terms import LeastSquares, Smooth

_MOMENTUM = 0.65
_THIN_MARGINS = 1.1  # the unknowns over the observed pixels
_WRAP = 8  # pixels


def annealed(
    objective: Objective,
    effort: Effort,
    z: Tensor,
    wraps: bool = False,
    tell: Callable[[float], None] | None = None,
) -> Tensor:
    """Half-quadratic splitting with momentum, at each of the `annealing` multiples of σ.
    λσ² stays the same throughout, so this leads towards the minimiser that is sought. If the image
    `wraps` round, the denoiser is shown that. `tell` hears the share of the calls that is done."""
    prior, fit, bounds = objective.prior, objective.fit, objective.bounds
    assert prior.denoise and prior.sigma and isinstance(fit, Smooth)
    x, last, rim = z, None, min(_WRAP, *z.shape[-2:]) * wraps
    steps = effort.fitting or _fitting(fit, z, hurried=effort.coarse > 0)
    for call, multiple in enumerate(effort.annealing):
        x = nearest_fit(fit, bounds, x, z, multiple**2 / prior.strength, *steps)
        denoise = partial(_coarsely, prior.denoise) if call < effort.coarse else prior.denoise
        clean = denoise(F.pad(x, (rim,) * 4, "circular") if rim else x, multiple * prior.sigma)
        clean = bounds.project_(clean[..., rim:-rim, rim:-rim].contiguous() if rim else clean)
        z, last = clean if last is None else last.lerp_(clean, 1 + _MOMENTUM), clean.clone()
        if tell is not None:
            tell((call + 1) / len(effort.annealing))
    return nearest_fit(fit, bounds, x, z, 1 / prior.strength, *steps)


def _fitting(fit: Smooth, x: Tensor, hurried: bool) -> tuple[int, int]:
    """The steps towards the data, and the iterations in each. A plain blur's preconditioner errs
    only in the margins. Under another loss it is too rough to be worth iterating on."""
    if not isinstance(fit, LeastSquares):
        return (16, 0) if hurried else (30, 1)
    if not isinstance(fit.operator, Blur):
        return 4, 4
    return 2 if x.numel() < _THIN_MARGINS * fit.data.numel() * fit.operator.scale**2 else 4, 4


def _coarsely(denoise: Callable[[Tensor, float], Tensor], x: Tensor, sigma: float) -> Tensor:
    """At half the size, where white noise is half as strong. The finest detail stays as it is."""
    height, width = x.shape[-2:]
    small = F.avg_pool2d(x, 2, ceil_mode=True)
    change = F.interpolate(denoise(small, sigma / 2).sub_(small), None, 2, "bicubic")
    return x + change[..., :height, :width]
