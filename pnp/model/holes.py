"""A first guess at missing pixels."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.operators.base import by_planes


def fill_holes(x: Tensor, known: Tensor) -> Tensor:
    """Fill B×C×H×W with the mean of the known pixels, at the finest scale that has any."""
    if max(x.shape[-2:]) == 1:
        return x * known
    ones = x.new_ones(1, 1, 3, 3)
    counts = F.conv2d(known.flatten(0, 1)[:, None], ones, stride=2, padding=1)
    sums = F.conv2d((x * known).flatten(0, 1)[:, None], ones, stride=2, padding=1)
    counts = counts.unflatten(0, known.shape[:2])[:, :, 0]
    means = sums.unflatten(0, x.shape[:2])[:, :, 0] / counts.clamp_min(1)
    coarse = fill_holes(means, counts.clamp_max(1))
    size = [2 * side - 1 for side in coarse.shape[-2:]]
    fine = F.interpolate(coarse, size, mode="bilinear", align_corners=True)
    fine = F.pad(fine, (0, x.shape[-1] - size[1], 0, x.shape[-2] - size[0]), mode="replicate")
    return torch.where(known > 0, x, fine)


def filled(data: Tensor, missing: Tensor | None) -> Tensor:
    """…×H×W data with their holes filled, or `data` itself. `missing` is H×W, or of their shape.
    A plane with nothing in it takes the nearest one that has."""
    if missing is None:
        return data

    def alike(part: Tensor) -> Tensor:
        x = part.reshape(-1, 1, *part.shape[-2:]).masked_fill(missing, 0)
        return fill_holes(x, (~missing).to(x)[None, None]).reshape(part.shape)

    if missing.ndim == 2:
        return by_planes(alike, data)
    planes, holes = data.flatten(0, -3), missing.flatten(0, -3)
    held = [index for index, empty in enumerate(holes.flatten(1).all(1).tolist()) if not empty]
    nearest = (min(held, key=lambda other: abs(other - index)) for index in range(len(planes)))
    return torch.stack([filled(planes[index], holes[index]) for index in nearest]).view(data.shape)
