"""The level of a document's bare paper, as a smooth surface."""

from __future__ import annotations

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.operators import Box

_PATCH = 5
_MOST_PATCHES = 200  # along a side
_LEAST_BARE = 0.05  # of all patches
_WORTH_A_DEGREE = 1.3  # times as many bare patches
_ROUNDS = 30
_LEAST_CONTRAST = 0.1
_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


def page_levels(
    data: Tensor, noise: float, frame: Box, shape: tuple[int, ...]
) -> tuple[Tensor, Tensor] | None:
    """The dark and the light level. One is the paper's, and the ink is black or white.

    The paper is the constant, plane or quadric that bounds the page's patches and touches many.
    The levels cover a scene of `shape`, in which the page is `frame`.
    """
    sides = [min(_PATCH, side) for side in data.shape[-2:]]
    strides = [max(_PATCH, side // _MOST_PATCHES) for side in data.shape[-2:]]
    patches = F.avg_pool2d(data, sides, strides)[0].cpu().numpy().astype(float)
    low, middle, high = np.percentile(patches.mean(0), (1, 50, 99))
    negative = middle < 0.5 and middle - low < high - middle
    depths = (1 - patches if negative else patches).reshape(len(patches), -1).T
    rows, columns = (
        (np.arange(count) * stride + side / 2) / size
        for count, stride, side, size in zip(
            patches.shape[1:], strides, sides, data.shape[-2:], strict=True
        )
    )
    basis = np.stack([np.outer(rows**i, columns**j).ravel() for i, j in _POWERS], 1)
    bare, terms = np.zeros(len(depths), bool), 0
    for count in (1, 3, 6):
        found = _bare(basis[:, :count], depths.mean(1), 0.001 + 3 * noise / _PATCH)
        if found.sum() > _WORTH_A_DEGREE * bare.sum() and found.sum() > 4 * (count - 1):
            bare, terms = found, count
    if bare.mean() < _LEAST_BARE:
        return None
    depth = _surface(np.linalg.lstsq(basis[bare, :terms], depths[bare])[0], data, frame, shape)
    depth = depth.masked_fill_(depth > 1 - noise, 1).clamp_min_(_LEAST_CONTRAST)
    return (1 - depth, data.new_ones(())) if negative else (data.new_zeros(()), depth)


def _bare(basis: np.ndarray, depths: np.ndarray, tolerance: float) -> np.ndarray:
    """The patches on the surface that is left when those below it are dropped again and again."""
    kept = np.ones(len(depths), bool)
    for _ in range(_ROUNDS):
        excess = depths - basis @ np.linalg.lstsq(basis[kept], depths[kept])[0]
        kept = excess >= -tolerance
    return np.abs(excess) <= tolerance


def _surface(coefficients: np.ndarray, like: Tensor, frame: Box, shape: tuple[int, ...]) -> Tensor:
    """The polynomial on the unknown image, or C×1×1 for a constant."""
    weights = torch.from_numpy(coefficients).to(like)
    rows, columns = (
        (torch.arange(size).to(like) + 0.5 - first) / side
        for size, first, side in zip(shape, frame[:2], frame.shape, strict=True)
    )
    surface = weights[0, :, None, None]
    for weight, (i, j) in zip(weights[1:], _POWERS[1:], strict=False):
        surface = surface + weight[:, None, None] * torch.outer(rows**i, columns**j)
    return surface
