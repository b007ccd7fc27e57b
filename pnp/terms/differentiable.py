"""A term from any function that autograd can differentiate."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from pnp.runtime.devices import wide
from pnp.terms.base import Point, Smooth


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
