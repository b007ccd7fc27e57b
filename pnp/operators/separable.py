"""An operator that acts on rows and on columns apart."""

from __future__ import annotations

import torch
from torch import Tensor

from pnp.operators.base import Operator


class Separable(Operator):
    """Ax = down · x · acrossᵀ."""

    planar = True

    def __init__(self, down: Tensor, across: Tensor) -> None:
        self.down, self.across = down, across

    def apply(self, x: Tensor) -> Tensor:
        return self.down @ (x @ self.across.T)

    def adjoint(self, y: Tensor) -> Tensor:
        return (self.down.T @ y) @ self.across

    def norm_bound(self, like: Tensor) -> float:
        down, across = (torch.linalg.matrix_norm(m.cpu(), 2) for m in (self.down, self.across))
        return (down * across).item()

    def column_norms(self) -> Tensor:
        """‖Aeⱼ‖ for each pixel j."""
        return torch.outer(self.down.norm(dim=0), self.across.norm(dim=0))
