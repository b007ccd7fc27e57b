"""Total variation: exact, with an iterative proximal map, or smoothed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from pnp.operators.differences import Differences
from pnp.runtime.devices import dot, wide
from pnp.terms.base import Estimate, Line, Point, Proximable, Smooth, iterated_prox
from pnp.terms.bounds import UNBOUNDED, Bounds

_STEPS_AN_ESTIMATE = 3
_MOST_ESTIMATES = 2000


@dataclass(frozen=True)
class TotalVariation(Proximable):
    """λ·Σ|Dx| on (B×)C×H×W, with x within `bounds`.

    If `isotropic`, |·| is a pixel's Euclidean norm over both directions and all channels.
    """

    strength: float
    isotropic: bool = True
    periodic: bool = False
    bounds: Bounds = UNBOUNDED

    @property
    def differences(self) -> Differences:
        return Differences(self.periodic)

    def norm(self, field: Tensor) -> Tensor:
        """λ·Σ|field|."""
        return self.strength * self._lengths(field).sum(dtype=wide(field))

    def project_(self, field: Tensor) -> Tensor:
        """Onto |field| ≤ λ, the ball of the dual norm."""
        if not self.isotropic:
            return field.clamp_(-self.strength, self.strength)
        least = max(self.strength, torch.finfo(field.dtype).tiny)
        return field.mul_(self._lengths(field).clamp_min_(least).reciprocal_().mul_(self.strength))

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        return _Variation(self, x, None)

    def feasible(self, x: Tensor) -> Tensor:
        return self.bounds.feasible(x)

    def approach(self, here: Point, shift: Tensor, step: float | Tensor) -> Iterator[Estimate]:
        """Beck and Teboulle's fast projected gradient on the dual, from the last dual point p.

        With y = clip(z − step·Dᵀp), the gap is λ·Σ|Dy| − ⟨p, Dy⟩.
        """
        assert isinstance(here, _Variation)
        operator, z = self.differences, here.x + shift
        rate = 1 / (8 * (step.max() if isinstance(step, Tensor) else step))

        def primal(dual: Tensor) -> Tensor:
            return self.bounds.project_(operator.adjoint(dual).mul_(-step).add_(z))

        dual = ahead = z.new_zeros(2, *z.shape) if here.dual is None else here.dual
        for count in itertools.count(1):
            later = self.project_(operator.apply(primal(ahead).mul_(rate)).add_(ahead))
            dual, ahead = later, torch.lerp(later, dual, (1 - count) / (count + 3))
            if count % _STEPS_AN_ESTIMATE == 0:
                here.dual, y = dual, primal(dual)
                field, move = operator.apply(y), y.sub_(here.x)
                rest = dot(move, (move / 2).sub_(shift).div_(step)) - here.value
                change, bound = rest + self.norm(field), rest + dot(dual, field)
                del field
                yield Estimate(move, change, bound)

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return iterated_prox(self, z, step, _MOST_ESTIMATES)

    def _lengths(self, field: Tensor) -> Tensor:
        if not self.isotropic:
            return field.abs()
        squares = field[0].square().addcmul_(field[1], field[1])
        coloured = squares.ndim > 2 and squares.shape[-3] > 1
        return (squares.sum(-3, keepdim=True) if coloured else squares).sqrt_()


class _Variation(Point):
    """Hands the dual point of its last proximal step on to the points on its search line."""

    def __init__(self, term: TotalVariation, x: Tensor, dual: Tensor | None) -> None:
        super().__init__(term, x, term.norm(term.differences.apply(x)) + term.bounds.indicator(x))
        self._variation, self.dual = term, dual

    def along(self, direction: Tensor, differentiate: bool = True) -> Line:
        term, dual = self._variation, self.dual
        return lambda x, length: _Variation(term, x, dual)


@dataclass(frozen=True)
class SmoothedVariation(Smooth):
    """λ·Σ√((Dx)² + δ²), over each direction and channel alone. δ is `smoothing`."""

    strength: float
    smoothing: float
    periodic: bool = False

    @property
    def lipschitz(self) -> float:
        return 8 * self.strength / self.smoothing

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        operator = Differences(self.periodic)
        field = operator.apply(x)
        lengths = field.square().add_(self.smoothing**2).sqrt_()
        value = self.strength * lengths.sum(dtype=wide(x))
        if not differentiate:
            return Point(self, x, value)
        field.div_(lengths)
        return Point(self, x, value, lambda: operator.adjoint(field).mul_(self.strength))
