"""Adapters to and from deepinv, which is imported only when one of them needs it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from pnp.errors import InputError, RunError
from pnp.operators import Operator

__all__ = ["Physics", "as_prior"]


def import_deepinv() -> Any:
    try:
        import deepinv
    except ImportError as error:
        raise RunError("this needs deepinv; install it with: pip install deepinv") from error
    return deepinv


class Physics(Operator):
    """Any deepinv `LinearPhysics` as our operator.

    Its own prox is used where that is a closed form, and conjugate gradients otherwise. `exact`
    overrides the guess, for a subclass whose `prox_l2` is one.
    """

    def __init__(self, physics: Any, exact: bool | None = None) -> None:
        kinds = import_deepinv().physics
        if not isinstance(physics, kinds.LinearPhysics):
            raise InputError(f"{type(physics).__name__} is no deepinv LinearPhysics")
        self.physics, self._zero = physics, dict[tuple[object, ...], Tensor]()
        self.exact = isinstance(physics, kinds.DecomposablePhysics) if exact is None else exact

    def apply(self, x: Tensor) -> Tensor:
        return _owned(self.physics.A(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _owned(self.physics.A_adjoint(y))

    def solve(self, rhs: Tensor, step: float | Tensor) -> Tensor:
        if not self.exact:
            return rhs.clone()
        key = (rhs.shape, rhs.dtype, rhs.device)
        if key not in self._zero:
            self._zero[key] = torch.zeros_like(self.apply(rhs))
        return _owned(self.physics.prox_l2(rhs, self._zero[key], gamma=step))


def _owned(result: Any) -> Tensor:
    """A copy, because a physics may return its argument and solvers write into results."""
    if not isinstance(result, Tensor) or result.is_complex():
        raise InputError("the physics must map one real tensor to one real tensor")
    return result.detach().clone(memory_format=torch.contiguous_format)


def as_prior(denoiser: Any) -> Any:
    """A deepinv `Prior` with the denoiser's potential and gradient, for deepinv's optimisers."""

    class GradientStep(import_deepinv().optim.Prior):  # type: ignore[misc]
        def __init__(self) -> None:
            super().__init__()
            self.denoiser, self.explicit_prior = denoiser, True

        def fn(self, x: Tensor, sigma: float, *args: Any, **kwargs: Any) -> Tensor:
            return self.denoiser.potential(x, sigma)

        def grad(self, x: Tensor, sigma: float, *args: Any, **kwargs: Any) -> Tensor:
            return self.denoiser.potential_grad(x, sigma)

    return GradientStep()
