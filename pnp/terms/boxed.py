"""A convex term with an exact proximal map, within bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pnp.runtime.devices import dot
from pnp.terms.base import Estimate, Point, Proximable, iterated_prox
from pnp.terms.bounds import Bounds

_MOST_ESTIMATES = 200


@dataclass(frozen=True, eq=False)
class Boxed(Proximable):
    """φ(x) for x within `bounds`. Its prox alternates between the two, by Dykstra's method."""

    term: Proximable
    bounds: Bounds

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        return Point(self, x, self.term.value(x) + self.bounds.indicator(x))

    def feasible(self, x: Tensor) -> Tensor:
        return self.bounds.feasible(x)

    def approach(self, here: Point, shift: Tensor, step: float | Tensor) -> Iterator[Estimate]:
        """`push` is step times the bounds' multiplier, and gives the dual bound."""
        z, push = here.x + shift, torch.zeros_like(shift)

        def change(y: Tensor) -> Tensor:
            move = y - here.x
            return self.term.value(y) - here.value + dot(move, (move / 2 - shift) / step)

        touching = z
        while True:
            free = self.term.prox(z - push, step)
            bound = change(free) + dot(push, (free - touching) / step)
            touching = self.bounds.prox(push.add_(free), step)
            push -= touching
            yield Estimate(touching - here.x, change(touching), bound)

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return iterated_prox(self, z, step, _MOST_ESTIMATES)
