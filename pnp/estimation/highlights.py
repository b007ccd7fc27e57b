"""Find the lights behind clipped pixels, so that they do not ring.

Lower bounds on clipped pixels are enough for mild overexposure. A lamp, though, is many times
brighter than white, and a small error in its shape outweighs all that lies round it. After Whyte,
Sivic and Zisserman, "Deblurring Shaken and Partially Saturated Images", we locate such lights with
Richardson–Lucy iterations, and distrust the observations that their glare falls on.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from pnp.model.problem import LAMP
from pnp.operators import Operator

_ITERATIONS = 22
_NOISE_GAIN = 15  # how far the iterations may amplify noise


class Lights(NamedTuple):
    """`lamps` marks the scene's samples, and `glare` the observed pixels that they disturb."""

    lamps: Tensor
    glare: Tensor


def find_lights(
    operator: Operator, data: Tensor, clipped: Tensor, guess: Tensor, noise: float
) -> Lights:
    """Plane by plane, for a planar operator."""
    lamps = torch.zeros_like(guess, dtype=torch.bool)
    glare = data.new_zeros(data.shape[-2:], dtype=torch.bool)
    coverage = operator.adjoint(torch.ones_like(data[0, 0])).clamp_min_(0)
    coverage += 0.02 * coverage.max()

    def search(observed: Tensor, white: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        x = _richardson_lucy(operator, observed, white, x.clamp_min(0.02), coverage)
        lit = operator.adjoint(white.to(x)) > 0.1 * coverage
        return x, lit.logical_and_(x > LAMP + _NOISE_GAIN * noise)

    planes = [tensor.flatten(0, 1) for tensor in (data, clipped, guess)]
    if len(planes[0]) > 1 and not search(*(p.amax(0) for p in planes))[1].any():
        return Lights(lamps, glare)  # most pictures have none, as their brightest channel shows
    for observed, white, x, own in zip(*planes, lamps.flatten(0, 1), strict=True):
        if white.any():
            x, found = search(observed, white, x)
            glare |= operator.apply(x.sub_(LAMP).mul_(own.copy_(found))) > noise / 2
    return Lights(lamps, glare)


def _richardson_lucy(
    operator: Operator, observed: Tensor, white: Tensor, x: Tensor, coverage: Tensor
) -> Tensor:
    """With multiplicative inertia, and with no pull downwards from a clipped pixel."""
    last = x
    for index in range(_ITERATIONS):
        x, last = (x / last).clamp_(0.5, 2).pow_(index / (index + 3)).mul_(x), x
        excess = observed.clamp_min(0).div_(operator.apply(x).clamp_min_(1e-3)).sub_(1)
        excess.masked_fill_(white & (excess < 0), 0)
        x = operator.adjoint(excess).div_(coverage).add_(1).mul_(x).clamp_min_(1e-3)
    return x
