"""Small parts of an image that stand for all of it, so that estimates cost the same at any size."""

from __future__ import annotations

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_MOST_VALUES = 1 << 18


def some_values(image: Tensor, missing: Tensor | None) -> np.ndarray:
    """Known values of a …×H×W image, as planes × N. They are 1×N if the planes' holes differ."""
    planar = missing is None or missing.ndim == 2
    flat = torch.atleast_3d(image).flatten(0, -3).flatten(1) if planar else image.reshape(1, -1)
    known = None if missing is None else ~missing.flatten()
    if flat.numel() > _MOST_VALUES:
        draws = np.random.default_rng(0).integers(flat.shape[1], size=_MOST_VALUES // len(flat))
        picks = torch.from_numpy(draws).to(image.device)
        if known is None or known[picks].any():
            flat, known = flat[:, picks], None if known is None else known[picks]
    return (flat if known is None else flat[:, known]).cpu().numpy().astype(np.float64)


def busiest_windows(
    image: Tensor, avoided: Tensor | None, side: int, count: int
) -> list[tuple[slice, slice]]:
    """Squares of a C×H×W image with strong edges and few `avoided` pixels, the best first."""
    sides = [min(side, size) for size in image.shape[1:]]
    tops, lefts = (
        np.linspace(0, size - own, min(-(-size // own), 12)).round().astype(int).tolist()
        for size, own in zip(image.shape[1:], sides, strict=True)
    )
    windows = [(slice(t, t + sides[0]), slice(a, a + sides[1])) for t in tops for a in lefts]

    def score(window: tuple[slice, slice]) -> Tensor:
        coarse = F.avg_pool2d(image[:, *window].mean(0, keepdim=True), 4, ceil_mode=True)
        edges = coarse.diff(dim=1).square().sum() + coarse.diff(dim=2).square().sum()
        return edges if avoided is None else edges / (1 + 1e3 * avoided[window].float().mean())

    order = torch.stack([score(window) for window in windows]).argsort(descending=True, stable=True)
    return [windows[index] for index in order[:count].tolist()]
