"""Give points of light the flux that a prior for photographs has taken for noise.

Near each peak of the data, the smooth part of the residual goes back into the image, so that local
sums are the data's. Noise and texture make as many pits as peaks. So the excess of peaks nearby is
the chance that one is real, and a scene without points is left as it is.
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.model.observation import either
from pnp.model.problem import InverseProblem
from pnp.operators.smoothing import local_mean, local_sum, soft_step

_WIDTHS = (1.2, 2.2)  # pixels
_PEAK = 2.3  # deviations of the noise, at which a peak counts half
_NEARBY, _FEW = 24.0, 0.006  # pixels; and the share of them that a stray peak covers
_EXCESS = 0.3  # of the peaks and pits, at which half is given back
_APERTURE = 3  # pixels round a peak


def lost_light(problem: InverseProblem, x: Tensor) -> Tensor:
    """What to add to the result x, in the data's B×C×H×W."""
    data = problem.filled()
    spread = problem.spread(local_mean(data, _WIDTHS[-1]))
    peaks, pits = _extremes(data, spread)
    more, fewer = local_mean(peaks, _NEARBY), local_mean(pits, _NEARBY)
    trust = soft_step((more - fewer) / (more + fewer + _FEW) / _EXCESS, 4)
    weight = trust.mul_(F.max_pool2d(peaks, 2 * _APERTURE + 1, 1, _APERTURE))
    lost = (data - problem.predicted(x)).mul_(weight)
    unknown = either(problem.samples.missing, problem.samples.clipped)
    return local_sum(lost if unknown is None else lost.masked_fill_(unknown, 0), _WIDTHS[0])


def _extremes(data: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """How surely the data curve down, and up, in every direction, as no edge or line does."""
    down = up = torch.zeros_like(data[:, :1])
    for width in _WIDTHS:
        x = F.pad(local_mean(data.mean(1, keepdim=True), width), (1, 1, 1, 1), mode="replicate")
        yy, xx = x[..., 1:-1].diff(2, -2), x[..., 1:-1, :].diff(2, -1)
        xy = F.avg_pool2d(x.diff(1, -2).diff(1, -1), 2, 1)
        mean, half = (xx + yy) / 2, torch.hypot((xx - yy) / 2, xy)
        gain = math.sqrt(8 * math.pi * data.shape[1]) * width**3  # over what white noise gives
        down, up = down.maximum(-(mean + half) * gain), up.maximum((mean - half) * gain)
    level = _PEAK * spread.expand_as(data).mean(1, keepdim=True)
    return soft_step(down / level, 8), soft_step(up / level, 8)
