"""A kernel of any shape, found from coarse to fine.

Each level starts from the kernel of the one before, in a frame a little larger than it, so the size
finds itself. A wrong turn on a coarse level is never undone. Those levels are cheap, so several
searches go through them, and the one that explains the picture best goes on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnp.estimation.blur import taps
from pnp.estimation.blur.cartoon import Cartoon, Misfit
from pnp.estimation.blur.plane import PIXELS, Plane

STEP = math.sqrt(2)
_SMALLEST_PLANE, _SMALLEST_KERNEL = 40, 5
_CONTEST_ENDS = 2  # the level of half the resolution
_SHAPED = 13  # from this side on, a kernel differs from its mirror image
PRICES = np.geomspace(3.0, 0.9, 8).tolist()  # of an edge, in each round on a level
INERTIA = 0.6


class Growth(NamedTuple):
    """How far a kernel may grow on each level, and how faint a tap it may keep."""

    margin: int
    faint: float


CAUTIOUS, BOLD = Growth(3, 0.09), Growth(5, 0.05)


class _Search(NamedTuple):
    kernel: Tensor
    explained: float
    growth: Growth = CAUTIOUS


def free_kernel(plane: Plane, limit: int, guess: Tensor | None = None) -> Tensor:
    """With sides of at most `limit`. A `guess` takes the place of the coarsest levels."""
    most = min(min(plane.values.shape) / _SMALLEST_PLANE, limit / _SMALLEST_KERNEL)
    levels = int(math.log(max(most, 1), STEP))
    searches = [_Search(plane.values.new_ones(1, 1), 0.0, growth) for growth in (CAUTIOUS, BOLD)]
    if guess is not None:
        levels = min(levels, _CONTEST_ENDS + 1)
        searches = [_Search(taps.enlarged(guess, STEP ** -(levels + 1)), 0.0)]
    for level in range(levels, -1, -1):
        side = min(max(_SMALLEST_KERNEL, math.ceil(limit / STEP**level)), limit)
        best = max(searches, key=lambda found: found.explained)
        if level < _CONTEST_ENDS:
            searches = [best]
        elif len(searches) == 2 and max(taps.centred(best.kernel, 0, side).shape) >= _SHAPED:
            # A kernel and its mirror image have the same power, and are easily confused.
            searches.append(best._replace(kernel=best.kernel.flip(0, 1)))
        reduced, pixels = plane.reduced(STEP**level), PIXELS // (3 if level else 1)
        starts = [taps.centred(taps.enlarged(k, STEP), g.margin, side) for k, _, g in searches]
        regions = reduced.regions(max(max(start.shape) for start in starts), pixels)
        searches = [
            _settled(regions, plane.contrast, start, found.growth)
            for start, found in zip(starts, searches, strict=True)
        ]
    return taps.centred(searches[0].kernel, 0, limit)


def _settled(regions: list[Plane], contrast: float, kernel: Tensor, growth: Growth) -> _Search:
    """After some rounds of both steps, in which the cartoon gains ever weaker edges."""
    cartoon, ahead = Cartoon(regions, kernel.shape, contrast), kernel
    for step, price in enumerate(PRICES):
        fitted = Misfit(ahead, *cartoon.misfit(ahead, cartoon.edges(ahead, price))).best()
        old, kernel = kernel, taps.pruned(fitted, growth.faint)
        ahead = torch.lerp(old, kernel, 1 + INERTIA * (step > 0)).clamp_min(0)
        ahead /= ahead.sum()
    return _Search(kernel, cartoon.explained(kernel), growth)
