"""Forward differences down and across."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from pnp.operators.base import Operator


class Differences(Operator):
    """Dx, with a new first axis of two. Unless `periodic`, the last difference on an axis is 0."""

    def __init__(self, periodic: bool = False) -> None:
        self.periodic = periodic

    def apply(self, x: Tensor) -> Tensor:
        y = x.new_empty(2, *x.shape)
        torch.sub(x[..., 1:, :], x[..., :-1, :], out=y[0, ..., :-1, :])
        torch.sub(x[..., 1:], x[..., :-1], out=y[1, ..., :-1])
        y[0, ..., -1, :] = x[..., 0, :] - x[..., -1, :] if self.periodic else 0
        y[1, ..., -1] = x[..., 0] - x[..., -1] if self.periodic else 0
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        down, across = y
        x = torch.add(down, across).neg_()
        x[..., 1:, :].add_(down[..., :-1, :])
        x[..., 1:].add_(across[..., :-1])
        last = 0 if self.periodic else -1
        x[..., last, :].add_(down[..., -1, :])
        x[..., last].add_(across[..., -1])
        return x

    def norm_bound(self, like: Tensor) -> float:
        return math.sqrt(8)
