"""What a solver may ask of a linear operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pnp.operators.box import Box
from pnp.runtime.devices import SPARE_MEMORY

_LARGE_PLANE, _LARGE_ON_GPU = 1 << 19, 1 << 26


class Restriction(NamedTuple):
    """With u in a block of x, (Ax)[window] = operator(u) + rest, and the rest of Ax is fixed.

    A window of None is the whole observation.
    """

    operator: Operator
    window: Box | None
    rest: Tensor | float


class Operator(ABC):
    """A linear map. `apply` and `adjoint` return new tensors; the rest is optional."""

    exact = False
    """Whether `solve` is exact, and not only a preconditioner."""

    planar = False
    """Whether it treats every H×W plane alone and alike."""

    linear = True
    """If not, it has no adjoint, and data terms take their gradient from `linearised`."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """Ax."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy."""

    def linearised(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Ax, and the adjoint of the derivative at x."""
        return self.apply(x), self.adjoint

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        """(I + step·AᵀA)⁻¹ rhs for a scalar step, or a positive definite approximation of it."""
        return rhs.clone()

    def solve_iteratively(self, rhs: Tensor, step: float, iterations: int) -> Tensor | None:
        """`solve` made nearly exact, if there is a cheaper way than conjugate gradients on A."""
        return None

    def norm_bound(self, like: Tensor) -> float:
        """An upper bound on ‖A‖ for inputs such as `like`; by default from power iterations."""
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like.device)
        for _ in range(30):
            x = self.adjoint(self.apply(x / x.norm().clamp_min(1e-30)))
        return 1.05 * x.norm().sqrt().item()

    def restrict(self, x: Tensor, box: Box) -> Restriction:
        """The operator on one block. By default it still costs as much as the whole one."""
        others = x.clone()
        box.of(others).zero_()
        return Restriction(_OnBlock(self, box, x.shape), None, self.apply(others))


class Identity(Operator):
    """A = I."""

    exact = planar = True

    def apply(self, x: Tensor) -> Tensor:
        return x.clone()

    def adjoint(self, y: Tensor) -> Tensor:
        return y.clone()

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        return rhs / (1 + step)

    def norm_bound(self, like: Tensor) -> float:
        return 1.0

    def restrict(self, x: Tensor, box: Box) -> Restriction:
        return Restriction(self, box, 0.0)


class _OnBlock(Operator):
    def __init__(self, whole: Operator, box: Box, shape: tuple[int, ...]) -> None:
        self._whole, self._box, self._shape = whole, box, shape

    def apply(self, x: Tensor) -> Tensor:
        return self._whole.apply(self._box.spread(x, self._shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._box.of(self._whole.adjoint(y)).contiguous()


def is_large(x: Tensor) -> bool:
    """Whether x's planes are to go one by one, to keep temporaries small. A GPU with no memory
    limit takes far more at once."""
    together = not (x.is_cpu or SPARE_MEMORY.get()) and x.numel() < _LARGE_ON_GPU
    return x.ndim > 2 and x.shape[-2:].numel() >= _LARGE_PLANE and not together


def by_planes(function: Callable[[Tensor], Tensor], x: Tensor, out: Tensor | None = None) -> Tensor:
    """function(x), for a planar function, and plane by plane if x `is_large`.

    `out` is a contiguous tensor, such as x itself, that may be used for the result.
    """
    if not is_large(x):
        return function(x).contiguous()
    for index, plane in enumerate(x.flatten(0, -3)):
        result = function(plane)
        out = x.new_empty(x.shape[:-2] + result.shape) if out is None else out
        out.flatten(0, -3)[index] = result
        del result
    assert out is not None
    return out
