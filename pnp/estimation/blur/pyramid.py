"""A kernel of any shape, found from coarse to fine.

Each level starts from the kernel of the one before, in a frame a little larger than it, so the size
finds itself. A wrong turn on a coarse level is never undone. Those levels are cheap, so several
searches go through them, and the one that explains the picture best goes on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.estimation.blur import taps
from pnp.estimation.blur.cartoon import Cartoon
from pnp.estimation.blur.plane import PIXELS, Plane

STEP = math.sqrt(2)
_SMALLEST_PLANE, _SMALLEST_KERNEL = 40, 5
_CONTEST_ENDS = 2  # the level of half the resolution
_SHAPED = 13  # from this side on, a kernel differs from its mirror image
_ROUNDS, INERTIA = 8, 0.6
_FIRST_PRICE, _LAST_PRICE = 3.0, 0.9


class Habit(NamedTuple):
    """How far a kernel may grow on each level, and how faint a tap it may keep."""

    margin: int
    faint: float


CAUTIOUS, BOLD = Habit(3, 0.09), Habit(5, 0.05)


class Found(NamedTuple):
    kernel: Tensor
    explained: float
    habit: Habit = CAUTIOUS


def free_kernel(plane: Plane, limit: int, guess: Tensor | None = None) -> Found:
    """With sides of at most `limit`. A `guess` takes the place of the coarsest levels."""
    most = min(min(plane.values.shape) / _SMALLEST_PLANE, limit / _SMALLEST_KERNEL)
    levels = int(math.log(max(most, 1), STEP))
    searches = [Found(plane.values.new_ones(1, 1), 0.0, habit) for habit in (CAUTIOUS, BOLD)]
    if guess is not None:
        levels = min(levels, _CONTEST_ENDS + 1)
        searches = [Found(taps.enlarged(guess, STEP ** -(levels + 1)), 0.0)]
    for level in range(levels, -1, -1):
        side = min(max(_SMALLEST_KERNEL, math.ceil(limit / STEP**level)), limit)
        best = max(searches, key=lambda found: found.explained)
        if level < _CONTEST_ENDS:
            searches = [best]
        elif len(searches) == 2 and max(taps.centred(best.kernel, 0, side).shape) >= _SHAPED:
            # A kernel and its mirror image have the same power, and are easily confused.
            searches.append(best._replace(kernel=best.kernel.flip(0, 1)))
        reduced, pixels = plane.reduced(STEP**level), PIXELS // (3 if level else 1)
        starts = [taps.centred(taps.enlarged(k, STEP), h.margin, side) for k, _, h in searches]
        regions = reduced.regions(max(max(start.shape) for start in starts), pixels)
        searches = [
            _settled(regions, plane.contrast, start, found.habit)
            for start, found in zip(starts, searches, strict=True)
        ]
    return searches[0]._replace(kernel=taps.centred(searches[0].kernel, 0, limit))


def polished(plane: Plane, limit: int, guess: Tensor) -> Found:
    """From a kernel that is nearly right, on the finest level alone."""
    start = taps.centred(guess, CAUTIOUS.margin, limit)
    found = _settled(plane.regions(max(start.shape)), plane.contrast, start, CAUTIOUS)
    return found._replace(kernel=taps.centred(found.kernel, 0, limit))


def prices() -> list[float]:
    """Of an edge, in each round on a level."""
    fall = _LAST_PRICE / _FIRST_PRICE
    return [_FIRST_PRICE * fall ** (step / (_ROUNDS - 1)) for step in range(_ROUNDS)]


def _settled(regions: list[Plane], contrast: float, kernel: Tensor, habit: Habit) -> Found:
    """After some rounds of both steps, in which the cartoon gains ever weaker edges."""
    cartoon, ahead = Cartoon(regions, kernel.shape, contrast), kernel
    for step, price in enumerate(prices()):
        fitted = cartoon.misfit(ahead, cartoon.edges(ahead, price)).best()
        old, kernel = kernel, taps.pruned(fitted, habit.faint)
        ahead = torch.lerp(old, kernel, 1 + INERTIA * (step > 0)).clamp_min(0)
        ahead /= ahead.sum()
    return Found(kernel, cartoon.explained(kernel), habit)
