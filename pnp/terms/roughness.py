"""Good's roughness, λ/2·‖∇√(x − floor)‖².

It is convex, and grows in proportion to the light, as a count's log likelihood does. So it smooths
what is faint and noisy, and takes the same small share from a bright point as from a dim one. See
Good and Gaskins, "Nonparametric roughness penalties for probability densities".
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from pnp.operators.differences import Differences
from pnp.runtime.devices import dot
from pnp.terms.base import Point, Smooth


@dataclass(frozen=True, eq=False)
class Roughness(Smooth):
    """`softness` is added under the root, which goes on as a line below the floor. That keeps the
    gradient Lipschitz. With a `polarity` of −1 the floor is a ceiling, and the light what is
    missing from it."""

    strength: float
    floor: Tensor | float
    softness: float
    differences: Differences
    polarity: int = 1

    def evaluate(self, x: Tensor, differentiate: bool = True) -> Point:
        light = (x - self.floor).mul_(self.polarity)
        root = light.clamp_min(0).add_(self.softness).sqrt_()
        slopes = self.differences.apply(
            light.clamp_max_(0).mul_(0.5 / math.sqrt(self.softness)).add_(root)
        )
        del light
        value = self.strength / 2 * dot(slopes, slopes)
        if not differentiate:
            return Point(self, x, value)
        gradient = (
            self.differences.adjoint(slopes).div_(root).mul_(self.polarity * self.strength / 2)
        )
        return Point(self, x, value, lambda: gradient)
