"""L-BFGS for a smooth convex function of a flat tensor, from its gradient alone."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from pnp.solvers.line_search import fetch

Extra = TypeVar("Extra")

_TRIALS = 10
_OVERSHOOT = 0.9


def descend(
    gradient_at: Callable[[Tensor], tuple[Tensor, Extra]],
    x: Tensor,
    precondition_: Callable[[Tensor], Tensor],
    memory: int,
) -> Iterator[Extra]:
    """What `gradient_at` returns beside the gradient, at one iterate after another, for ever.

    A step is accepted once the slope at its end is not nearly the reverse of that at its start.
    Slopes stay precise in float32 long after differences of values have drowned.
    """
    pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=memory)
    gradient, scale, tiny = gradient_at(x)[0], 1.0, torch.finfo(x.dtype).tiny
    while True:
        move, amounts = -gradient, []
        for step, change, curvature in reversed(pairs):
            amounts.append(step.dot(move) / curvature)
            move.addcmul_(change, amounts[-1], value=-1)
        precondition_(move).mul_(scale)
        for step, change, curvature in pairs:
            move.addcmul_(step, amounts.pop() - change.dot(move) / curvature)
        for trial in range(1, _TRIALS + 1):
            there = x + move
            later, extra = gradient_at(there)
            change = later - gradient
            slope, curvature, size = fetch(
                gradient.dot(move), change.dot(move), change.dot(precondition_(change.clone()))
            )
            if curvature <= -(1 + _OVERSHOOT) * slope or slope >= 0 or trial == _TRIALS:
                break
            move.mul_(max(-slope / curvature, 0.05))
        if min(curvature, size) > tiny:
            pairs.append((move, change, curvature))
            scale = curvature / size
        x, gradient = there, later
        yield extra
        del extra
