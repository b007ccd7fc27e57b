"""Estimate the standard deviation of white noise from one image.

Patches of an image lie near a subspace of few dimensions, and noise does not, so the smallest
eigenvalues of their covariance measure the noise (Chen, Zhu and Heng, "An Efficient Statistical
Method for Image Noise Level Estimation"). We use the plainer half of the patches only.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_SIDES = (7, 5, 3, 2)
_MOST_PATCHES = 40_000
_PATCHES_A_DIMENSION = 12


def estimate_noise(image: Tensor, missing: Tensor | None = None) -> float:
    """From a C×H×W image, leaving out missing pixels and, if enough remain, clipped ones.

    It is 0 where there is too little to go by.
    """
    for side in _SIDES:
        patches = _sample(image, missing, side)
        enough = _PATCHES_A_DIMENSION * side**2
        varied = patches[np.ptp(patches, axis=1) > 0]
        unclipped = varied[~((varied == 0) | (varied == 1)).any(1)]
        flat = len(patches) - len(varied) - np.isin(patches, (0, 1)).all(1).sum()
        if flat > 4 * len(varied) and len(patches) >= enough:
            return 0.0
        for chosen in (unclipped, varied):
            if len(chosen) >= enough:
                return _from_patches(chosen)
    return 0.0


def _sample(image: Tensor, missing: Tensor | None, side: int) -> np.ndarray:
    """Whole patches of single channels, one a row."""
    channels, height, width = image.shape
    places = (channels, max(height - side + 1, 0), max(width - side + 1, 0))
    total = places[0] * places[1] * places[2]
    if total == 0:
        return np.empty((0, side**2))
    random = np.random.default_rng(0)
    picks = (
        np.arange(total) if total <= _MOST_PATCHES else random.integers(total, size=_MOST_PATCHES)
    )
    channel, top, left = (
        torch.from_numpy(i).to(image.device) for i in np.unravel_index(picks, places)
    )
    patches = image.unfold(1, side, 1).unfold(2, side, 1)[channel, top, left].flatten(1)
    if missing is not None:
        patches = patches[
            ~missing.unfold(0, side, 1).unfold(1, side, 1)[top, left].flatten(1).any(1)
        ]
    return patches.cpu().numpy().astype(np.float64)


def _from_patches(patches: np.ndarray) -> float:
    # Plainness is judged in the strongest directions alone, so that the choice of patches does not
    # depend on the noise in the weak directions, from which the estimate comes.
    _, directions = np.linalg.eigh(np.cov(patches.T))
    strong = max(2, patches.shape[1] // 4)
    energy = (((patches - patches.mean(1, keepdims=True)) @ directions[:, -strong:]) ** 2).sum(1)
    plain = patches[energy <= np.median(energy)]
    values = np.linalg.eigvalsh(np.cov((plain @ directions[:, :-strong]).T)).clip(0)
    while len(values) > 2 and values.mean() > 1.02 * np.median(values):
        values = values[:-1]
    return float(np.sqrt(values.mean()))
