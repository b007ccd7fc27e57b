"""Terms that need no operator and no network."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from pnp.errors import InputError
from pnp.operators import Box, Operator
from pnp.runtime.devices import wide
from pnp.terms.base import Joint, Point, Proximable, Smooth, Term


class Zero(Smooth, Proximable):
    """0."""

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        return Point(self, x, x.new_zeros((), dtype=wide(x)), lambda: torch.zeros_like(x))

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return z.clone()

    def restrict(self, x: Tensor, box: Box) -> Zero:
        return self


class Sum(Smooth):
    """The sum of smooth terms. Its preconditioner is that of the first term that has one."""

    def __init__(self, *terms: Term) -> None:
        self.terms = [term for term in terms if isinstance(term, Smooth)]
        if rough := [type(term).__name__ for term in terms if term not in self.terms]:
            raise InputError(f"this solver needs every term's gradient, and {rough[0]} has none")

    @property
    def preconditioner(self) -> Operator | None:  # type: ignore[override]
        offered = (term.preconditioner for term in self.terms)
        return next((each for each in offered if each is not None), None)

    @property
    def passes(self) -> float:  # type: ignore[override]
        return sum(term.passes for term in self.terms)

    @property
    def rounds(self) -> bool:  # type: ignore[override]
        return any(term.rounds for term in self.terms)

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        return Joint(self, [term.evaluate(x, differentiate) for term in self.terms])

    def known_curvature(self, direction: Tensor) -> Tensor | float:
        return sum(term.known_curvature(direction) for term in self.terms)

    def restrict(self, x: Tensor, box: Box) -> Sum:
        return Sum(*(term.restrict(x, box) for term in self.terms))


class Differentiable(Smooth):
    """Any function from a tensor to a scalar tensor, with its gradient by autograd."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        with torch.set_grad_enabled(differentiate):
            source = x.detach().requires_grad_(differentiate)
            value = self._function(source)

        def gradient() -> Tensor:
            return torch.autograd.grad(value, source)[0].clone()

        return Point(self, x, value.detach().to(wide(x)), gradient if differentiate else None)
