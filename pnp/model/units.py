"""The way between a file's samples and the units that they are solved in."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pnp.io.images.levels import UNIT, Levels
from pnp.operators.base import by_planes
from pnp.terms.curves import Stabiliser


@dataclass(frozen=True)
class Units:
    """A solver sees (x − low)/span for x on the unit scale, and then the `stabiliser` of that.
    `levels` map the file's counts to the unit scale."""

    low: float = 0.0
    span: float = 1.0
    levels: Levels = UNIT
    stabiliser: Stabiliser | None = None

    @property
    def count(self) -> float:
        """One of the file's counts, before the stabiliser."""
        return 1 / (self.levels.white - self.levels.black) / self.span

    @property
    def zero(self) -> float:
        """The file's count of 0, likewise."""
        return (self.levels.to_unit(0.0) - self.low) / self.span

    def inwards(self, x: Tensor) -> Tensor:
        u = (x - self.low).div_(self.span)
        return u if self.stabiliser is None else by_planes(self.stabiliser.encode, u, out=u)

    def outwards(self, u: Tensor) -> Tensor:
        x = u.clone() if self.stabiliser is None else by_planes(self.stabiliser.restore, u)
        return x.mul_(self.span).add_(self.low)

    def level_of(self, x: float) -> float:
        if math.isinf(x):
            return x
        return self.inwards(torch.tensor([[x]], dtype=torch.float64, device="cpu")).item()
