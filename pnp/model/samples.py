"""What a data term fits: an operator, the data, and how far each sample counts."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from pnp.operators import Identity, Mask, Operator
from pnp.operators.weighted import Weighted
from pnp.terms import LeastSquares, Smooth
from pnp.terms.curves import Curve, Stabiliser
from pnp.terms.likelihood import Likelihood, squares


@dataclass(frozen=True)
class Samples:
    """`data` is zero where `missing`, and a lower bound where `clipped`. `trust` weighs each pixel
    against the noise's level. The `operator` acted on the `light` that the values encode, and the
    data have been put through the `stabiliser`."""

    operator: Operator
    data: Tensor
    missing: Tensor | None = None
    clipped: Tensor | None = None
    trust: Tensor | None = None
    light: Curve | None = None
    stabiliser: Stabiliser | None = None

    @property
    def blurred(self) -> bool:
        return not isinstance(self.operator, Identity)

    @property
    def masked_operator(self) -> Operator:
        return self.operator if self.missing is None else Mask(~self.missing, self.operator)

    def weights(self) -> Tensor | None:
        """Each sample's weight, if they differ."""
        if self.missing is None:
            return self.trust
        return (~self.missing).to(self.data) * (1.0 if self.trust is None else self.trust)

    def squares(self, lean: bool = False) -> Smooth:
        """Half the squared residual, for any operator."""
        if self.operator.linear:
            return self.least_squares(lean)
        return Likelihood(self.operator, self.data, squares, None, self.weights(), self.clipped)

    def least_squares(self, lean: bool = False) -> LeastSquares:
        operator, data = self.masked_operator, self.data
        if self.trust is not None:
            operator, data = Weighted(roots := self.trust.sqrt(), operator), roots * data
        return LeastSquares(operator, data, self.clipped, lean)
