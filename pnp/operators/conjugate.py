"""Preconditioned conjugate gradients on (1/step + AᵀA) d = rhs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from pnp.operators.base import Operator, by_planes
from pnp.runtime.devices import rough_dot


def conjugate_gradients(
    operator: Operator, rhs: Tensor, step: float | Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Endless estimates d from 0 on, each with its residual; both are updated in place.

    `step` may hold one value a pixel. Nothing here waits for the device.
    """
    typical = step.mean() if isinstance(step, Tensor) else step
    tiny = torch.finfo(rhs.dtype).tiny
    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = operator.solve(residual, typical)
    energy = rough_dot(residual, direction)
    while True:
        product = operator.adjoint(operator.apply(direction)).add_(direction / step)
        length = energy / rough_dot(direction, product).clamp_min(tiny)
        solution.addcmul_(direction, length)
        residual.addcmul_(product, length, value=-1)
        del product
        yield solution, residual
        smoothed = operator.solve(residual, typical)
        before, energy = energy, rough_dot(residual, smoothed)
        direction = smoothed.addcmul_(direction, energy / before.clamp_min(tiny))


def solve_in_place(
    operator: Operator, rhs: Tensor, step: float | Tensor, iterations: int
) -> Tensor:
    """(1/step + AᵀA)⁻¹ rhs, in closed form or by so many iterations. It may overwrite rhs.

    With no iterations it is the operator's approximation.
    """

    def solve(part: Tensor) -> Tensor:
        if operator.exact or iterations == 0:
            return operator.solve(part, step).mul_(step)
        if not isinstance(step, Tensor) and (
            (own := operator.solve_iteratively(part, step, iterations)) is not None
        ):
            return own.mul_(step)
        estimates = conjugate_gradients(operator, part, step)
        return next(itertools.islice(estimates, iterations - 1, None))[0]

    return by_planes(solve, rhs, out=rhs) if operator.planar else solve(rhs)
