"""L-BFGS on the square root of the light above a floor.

With x = floor + u², no step leaves the floor, and each pixel moves in proportion to its light, as
in Richardson and Lucy's method. A sweep applies the operator and its adjoint once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from pnp.errors import InputError
from pnp.solvers.quasi_newton import QuasiNewton
from pnp.solvers.state import State
from pnp.solvers.stopping import at_rest
from pnp.terms import Point, Problem, Smooth, Zero

_LEAST_LIGHT = 0.01  # of the mean: a pixel that started on the floor would stay there


@dataclass(frozen=True, eq=False)
class RootQuasiNewton:
    """Minimises a problem's smooth part over x ≥ `floor`, which must lie within its bounds.

    The objective never rises, and at a limit point ∇F is zero wherever x is above the floor.
    With a `polarity` of −1, all this is upside down.
    """

    floor: Tensor | float = 0.0
    memory: int = 5
    polarity: int = 1

    def iterate(self, problem: Problem, start: Tensor) -> Iterator[State]:
        light = self._light(start)
        del start
        if not (mean := light.mean().item()) > 0:
            raise InputError("the start has no light above the background; give a brighter one")
        root = light.clamp_min_(_LEAST_LIGHT * mean).sqrt_()
        states = QuasiNewton(0.25 / mean, self.memory).iterate(self._in_roots(problem), root)
        del light, root
        for state in states:
            yield replace(state, x=state.x.square().mul_(self.polarity).add_(self.floor))

    def at_rest(self, problem: Problem, x: Tensor, tol: float) -> bool:
        return at_rest(self._in_roots(problem), self._light(x).sqrt_(), tol)

    def _light(self, x: Tensor) -> Tensor:
        return (x - self.floor).mul_(self.polarity).clamp_min_(0)

    def _in_roots(self, problem: Problem) -> Problem:
        return Problem(_OfSquare(problem.smooth, self.floor, self.polarity), Zero())


class _OfSquare(Smooth):
    """u ↦ term(floor ± u²)."""

    def __init__(self, term: Smooth, floor: Tensor | float, sign: int) -> None:
        self._term, self._floor, self._sign = term, floor, sign

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        point = self._term.evaluate(x.square().mul_(self._sign).add_(self._floor), differentiate)
        if not differentiate:
            return Point(self, x, point.value)
        return Point(self, x, point.value, lambda: point.gradient().mul_(x).mul_(2 * self._sign))
