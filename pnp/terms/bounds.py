"""Box constraints."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators import Box
from pnp.runtime.devices import dot, wide
from pnp.terms.base import Estimate, Line, Point, Proximable, Term

_SLACK = 100  # in roundings: x + t·(y − x) may leave the box by a few


class _Ends(NamedTuple):
    lower: float = -math.inf
    upper: float = math.inf


class Bounds(Proximable, _Ends):  # type: ignore[misc]
    """lower ≤ x ≤ upper. It is a pair of numbers, and the term that is ∞ outside them."""

    def __init__(self, lower: float = -math.inf, upper: float = math.inf) -> None:
        if not lower <= upper:
            raise InputError(f"the lower bound {lower:g} must not exceed the upper, {upper:g}")

    def project_(self, x: Tensor) -> Tensor:
        return x if self == UNBOUNDED else x.clamp_(*self)

    def confine_(self, move: Tensor, x: Tensor) -> Tensor:
        """Shorten the move where x + move would leave the box, without rounding the rest of it."""
        if self.lower > -math.inf:
            move.clamp_min_(self.lower - x)
        return move.clamp_max_(self.upper - x) if self.upper < math.inf else move

    def indicator(self, x: Tensor) -> Tensor:
        """0 inside the box, and ∞ outside."""
        zero = x.new_zeros((), dtype=wide(x))
        if self == UNBOUNDED:
            return zero
        low, high = x.aminmax()
        slack = _SLACK * torch.finfo(x.dtype).eps * (high.abs() + low.abs()).clamp_min(1)
        return zero.masked_fill((low < self.lower - slack) | (high > self.upper + slack), math.inf)

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        return _Inside(self, x, self.indicator(x))

    def feasible(self, x: Tensor) -> Tensor:
        return x if self == UNBOUNDED else x.clamp(*self)

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return z.clamp(*self)

    def approach(self, here: Point, shift: Tensor, step: float | Tensor) -> Iterator[Estimate]:
        move = self.confine_(shift.clone(), here.x)
        yield Estimate(move, dot(move, (move / 2).sub_(shift).div_(step)), None)

    def join(self, other: Term) -> Term | None:
        """A box adds to another box, and to a term that has room for one."""
        own = other if isinstance(other, Bounds) else getattr(other, "bounds", None)
        if not isinstance(own, Bounds):
            return None
        both = Bounds(max(own.lower, self.lower), min(own.upper, self.upper))
        if own is other:
            return both
        return dataclasses.replace(other, bounds=both) if dataclasses.is_dataclass(other) else None

    def restrict(self, x: Tensor, box: Box) -> Bounds:
        return self


class _Inside(Point):
    """Its search lines undo the rounding that would put a pixel just outside the box."""

    term: Bounds

    def along(self, direction: Tensor, differentiate: bool = True) -> Line:
        term = self.term

        def at(x: Tensor, length: float) -> Point:
            value = term.indicator(x)
            return _Inside(term, term.project_(x), value)

        return at


UNBOUNDED = Bounds()
