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
    """With the finest detail lowered as far as an unsharp mask of this amount raises it. That is
    the detail which enlarging sharpens. A wider filter would leave a haze round hard edges."""
    side = amount / (1 + amount) / 4

    def smooth(planes: Tensor) -> Tensor:
        y = F.pad(planes.reshape(-1, 1, *planes.shape[-2:]), (1, 1, 1, 1), mode="replicate")
        y = y[..., 1:-1].add(y.diff(2, -1), alpha=side)
        return y[..., 1:-1, :].add(y.diff(2, -2), alpha=side).view(planes.shape)

    return by_planes(smooth, x)
