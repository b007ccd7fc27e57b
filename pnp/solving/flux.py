"""Give points of light the flux that a prior for photographs has taken for noise.

Near each peak of the data, the smooth part of the residual goes back into the image, so that local
sums are the data's. Texture makes as many pits as peaks, and noise makes as many peaks when its
samples are shuffled. So the excess of peaks nearby is the chance that one is real, and a scene
without points is left as it is. Dark points are treated alike.
"""

from __future__ import annotations

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.model.observation import either
from pnp.model.problem import InverseProblem
from pnp.operators.smoothing import local_mean, local_sum, soft_step

_WIDTHS = (1.2, 2.2)  # pixels
_PEAK = 2.1  # deviations of the noise, at which a peak counts half
_NEARBY, _FEW = 24.0, 0.006  # pixels; and the share of them that a stray peak covers
_EXCESS = 0.18  # of the peaks and pits, at which half is given back
_SHUFFLED = (48, 48)
_APERTURE = 3  # pixels round a peak


def lost_light(problem: InverseProblem, x: Tensor) -> Tensor:
    """What to add to the result x, in the data's B×C×H×W."""
    data = problem.filled()
    spread, lost = problem.spread(local_mean(data, _WIDTHS[-1])), data - problem.predicted(x)
    found = _extremes(data, spread)
    counts = [local_mean(own, _NEARBY) for own in found]
    weight = torch.zeros_like(found[0])
    for own, more, fewer, chance in zip(
        found, counts, counts[::-1], _chances(lost / spread), strict=True
    ):
        fewer = fewer.maximum(chance)
        trust = soft_step((more - fewer) / (more + fewer + _FEW) / _EXCESS, 4)
        weight = weight.maximum(trust.mul_(F.max_pool2d(own, 2 * _APERTURE + 1, 1, _APERTURE)))
    unknown = either(problem.samples.missing, problem.samples.clipped)
    lost = lost.mul_(weight) if unknown is None else lost.mul_(weight).masked_fill_(unknown, 0)
    return local_sum(lost, _WIDTHS[0])


def _chances(noise: Tensor) -> list[Tensor]:
    """The shares of peaks and of pits among samples that are drawn from these, one by one."""
    picks = np.random.default_rng(0).integers(noise.shape[2:].numel(), size=_SHUFFLED)
    drawn = noise.flatten(2)[..., torch.from_numpy(picks).to(noise.device)]
    return [own.mean() for own in _extremes(drawn, noise.new_ones(()))]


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
