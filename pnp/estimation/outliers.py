"""Hot and dead pixels and cosmic rays: samples that no light through the optics could have made."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_DEVIATIONS = 7.0
_LEAST_JUMP = 0.1  # of the contrast
_ISOLATION = {True: 1.5, False: 5.0}  # in ranges of the neighbours; a blur allows less
_CALM = 1.25  # in ranges of the pixels round those neighbours
_SHARP_SPIKE, _SPIKE = 6.0, 2.5  # in bends beside it, without a blur and with one
_BEYOND = 1.5  # times the kernel's own spike
_MOST = 0.02  # of the pixels: more are a texture, or call for --noise-model impulse


def find_outliers(
    data: Tensor,
    missing: Tensor | None,
    spread: Callable[[Tensor], Tensor | float],
    soft: bool,
    kernel: np.ndarray | None = None,
) -> Tensor | None:
    """H×W, for …×H×W data of contrast 1 whose noise at a brightness is `spread`.

    An outlier stands apart from its eight neighbours, by far more than they differ. If the image is
    `soft`, two neighbours may be outliers too. A star has bright neighbours, and a fine texture
    has more such pixels close by, so neither is one. On a slope or a line, an outlier is a spike
    far above the bends beside it. Undoing a `kernel` would make a burst of it, and under that blur
    the scene can be no spikier than the kernel is.
    """
    height, width = data.shape[-2:]
    if min(height, width) < 8:
        return None
    found = data.new_zeros(height, width, dtype=torch.bool)
    limit = _SHARP_SPIKE if kernel is None else max(_SPIKE, _BEYOND * _spikiness(kernel))
    for plane in data.flatten(0, -3):
        plane = plane if missing is None else plane.masked_fill(missing, torch.nan)
        padded = F.pad(plane[None], (2, 2, 2, 2), mode="reflect")[0]
        sides = padded[2:-2, 1:-3] + padded[2:-2, 3:-1]
        sides.add_(padded[1:-3, 2:-2]).add_(padded[3:-1, 2:-2])
        noise = _DEVIATIONS / 3 * spread(sides.div_(4))  # two of these sides may be outliers too
        rows, columns = ((sides.sub_(plane).abs_() > _LEAST_JUMP / 2) & (sides > noise)).nonzero().T
        del sides, noise
        for down, across in zip(rows.split(1 << 16), columns.split(1 << 16), strict=True):
            patches = _patches(padded)[down, across]
            near, far = _rim(patches[:, 1:4, 1:4]), _rim(patches)
            inside = (down % (height - 1) > 0) & (across % (width - 1) > 0)  # no mirrored neighbour
            low = near[:, 2 * soft].where(inside, near[:, 0])
            high = near[:, -1 - 2 * soft].where(inside, near[:, -1])
            jump = torch.maximum(plane[down, across] - high, low - plane[down, across])
            least = torch.maximum(_ISOLATION[soft] * (high - low), _CALM * (far[:, -3] - far[:, 2]))
            spike, bend = _spike(patches)
            size = spike.where(spike > limit * bend, jump.where(jump > least, 0))
            stray = (size > _LEAST_JUMP) & (size > _DEVIATIONS * spread((low + high) / 2))
            found[down[stray], across[stray]] = True
    return found if 0 < found.count_nonzero() <= _MOST * found.numel() else None


def _patches(padded: Tensor) -> Tensor:
    """An H×W×5×5 view."""
    return padded.unfold(0, 5, 1).unfold(1, 5, 1)


def _rim(patches: Tensor) -> Tensor:
    """The values round each patch's border, sorted."""
    sides = patches[:, 0], patches[:, -1], patches[:, 1:-1, 0], patches[:, 1:-1, -1]
    return torch.cat(sides, 1).sort(1)[0]


def _spike(patches: Tensor) -> tuple[Tensor, Tensor]:
    """How far each patch's middle stands out from its neighbours along every line through it, and
    the greatest such bend along the rows and columns that pass it by."""
    inner = patches[:, 1:4, 1:4].flatten(1)
    lines = inner[:, 4:5] - (inner[:, :4] + inner[:, 5:].flip(1)) / 2
    beside = torch.cat([patches[:, :2], patches[:, 3:], patches.mT[:, :2], patches.mT[:, 3:]], 1)
    return torch.maximum(lines.amin(1), -lines.amax(1)), beside.diff(n=2).abs().amax((1, 2)) / 2


def _spikiness(kernel: np.ndarray) -> float:
    """The greatest spike over bend in a point's image."""
    taps = torch.from_numpy(np.pad(kernel / kernel.max(), 2))
    spike, bend = _spike(_patches(taps)[taps[2:-2, 2:-2] > _LEAST_JUMP])
    return (spike / bend).where(spike > _LEAST_JUMP, 0).max().item()
