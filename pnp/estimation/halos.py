"""The halos and jagged edges of a small picture that is harder than a bicubic reduction."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.estimation.samples import busiest_windows
from pnp.networks.cards import load_sharpness
from pnp.networks.sharpness import SMALLEST_SIDE
from pnp.operators.base import by_planes


@torch.no_grad()
def sharpening(image: Tensor) -> float:
    """The amount of an unsharp mask of radius 1 that the C×H×W image seems to have had."""
    if (side := min(256, *image.shape[1:])) < SMALLEST_SIDE:
        return 0.0
    grey = image[:, *busiest_windows(image, None, side, 1)[0]].mean(0).float()
    return max(round(load_sharpness(image.device)(grey[None, None]).item(), 1), 0.0)


def unsharpened(x: Tensor, amount: float) -> Tensor:
    """The inverse of x + amount·(x − Gx), by its series, where G is a Gaussian of one pixel."""
    line = torch.arange(-3.0, 4, device=x.device).square().div(-2).softmax(0).to(x)

    def invert(planes: Tensor) -> Tensor:
        given = y = planes.reshape(-1, 1, *planes.shape[-2:])
        for _ in range(6):
            y = F.conv2d(F.pad(y, (3, 3, 3, 3), mode="replicate"), line.view(1, 1, 7, 1))
            y = F.conv2d(y, line.view(1, 1, 1, 7)).mul_(amount).add_(given).div_(1 + amount)
        return y.view(planes.shape)

    return by_planes(invert, x)
