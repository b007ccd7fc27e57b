"""L-BFGS: the history of moves, and a descent that needs only a convex function's gradient."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from pnp.solvers.line_search import backtrack, fetch

Extra = TypeVar("Extra")

_TRIALS = 10
_OVERSHOOT = 0.9
_LEAST_COSINE = 1e-6


class _Pair(NamedTuple):
    """A move, the gradient's change over it, and 1/⟨move, change⟩, or 0 if that is not positive."""

    move: Tensor
    change: Tensor
    weight: Tensor


class History(deque[_Pair]):
    """The last `maxlen` moves, which correct a first guess H₀ at the inverse Hessian."""

    def remember(self, move: Tensor, change: Tensor) -> None:
        """A pair without positive curvature counts for nothing, so H stays positive definite."""
        move, change = move.flatten(), change.flatten()
        curvature = move.dot(change)
        least = (_LEAST_COSINE * move.norm() * change.norm()).clamp_min(
            torch.finfo(move.dtype).tiny
        )
        self.append(_Pair(move, change, torch.where(curvature > least, curvature.reciprocal(), 0)))

    def times(self, q: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """Hq by the two-loop recursion, which overwrites q. `initial` applies H₀."""
        amounts, flat = [], q.flatten()
        for move, change, weight in reversed(self):
            amounts.append(weight * move.dot(flat))
            flat.addcmul_(change, amounts[-1], value=-1)
        flat = initial(flat.view(q.shape)).flatten()
        for move, change, weight in self:
            flat.addcmul_(move, amounts.pop().addcmul_(weight, change.dot(flat), value=-1))
        return flat.view(q.shape)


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
    history, gradient, scale = History(maxlen=memory), gradient_at(x)[0], 1.0

    def initial(q: Tensor) -> Tensor:
        return precondition_(q).mul_(scale)

    def attempt(length: float) -> tuple[tuple[Tensor, Tensor, Extra, float], float | None]:
        move = direction if length == 1 else direction * length
        later, extra = gradient_at(x + move)
        change = later - gradient
        slope, curvature, size = fetch(
            gradient.dot(move), change.dot(move), change.dot(precondition_(change.clone()))
        )
        curved = min(curvature, size) > torch.finfo(x.dtype).tiny
        outcome = move, later, extra, curvature / size if curved else scale
        if curvature <= -(1 + _OVERSHOOT) * slope or slope >= 0:
            return outcome, None
        return outcome, length * max(-slope / curvature, 0.05)

    while True:
        direction = history.times(-gradient, initial)
        move, later, extra, scale = backtrack(attempt, 1.0, _TRIALS)
        history.remember(move, later - gradient)
        x, gradient = x + move, later
        yield extra
        del extra
