"""One observed image with all that is known of it, and a first guess at the sharp one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.estimation.highlights import LAMP
from pnp.estimation.holes import fill_holes
from pnp.likelihoods.base import Noise
from pnp.operators import Box, Mask, Operator
from pnp.operators.base import by_planes
from pnp.operators.conjugate import solve_in_place
from pnp.operators.weighted import Weighted
from pnp.restoration.observation import Units
from pnp.restoration.optics import Geometry
from pnp.restoration.options import Options
from pnp.restoration.quantised import Steps
from pnp.terms import Bounds, LeastSquares
from pnp.terms.curves import Curve

_BACKPROJECTION_STEP, _BACKPROJECTION_ITERATIONS = 100.0, 12


@dataclass(frozen=True)
class Scene:
    """Every number is in the solver's `units`. `data` is zero where `missing`, and a lower bound
    where `clipped`.

    `level` is the noise ν, with any error of the model, and `trust` weighs each pixel against it.
    `passband` is the share κ of frequencies that the data hold well. The blur acted on the `light`
    that the values encode. `strength`, `sigma` and `bounds` are None where the prior may choose.
    `black` is the file's count of 0, and `floor` the background, if the prior has one.
    `pixels` are those of the whole result, of which this may be a window. `steps` are a JPEG's.
    An `encoded` picture is for display.
    """

    options: Options
    geometry: Geometry
    data: Tensor
    noise: Noise
    level: float
    passband: float
    units: Units
    missing: Tensor | None = None
    clipped: Tensor | None = None
    lamps: Tensor | None = None
    trust: Tensor | None = None
    light: Curve | None = None
    strength: float | None = None
    sigma: float | None = None
    bounds: Bounds | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    black: float = -math.inf
    floor: Tensor | None = None
    pixels: int = 0
    steps: Steps | None = None
    encoded: bool = False

    @property
    def blurred(self) -> bool:
        return self.options.blurred

    @property
    def kind(self) -> str:
        if self.blurred:
            return "enlarge" if self.options.scale > 1 else "deblur"
        return "denoise" if self.options.mask is None and self.passband > 0.98 else "inpaint"

    @property
    def operator(self) -> Operator:
        inner = self.geometry.operator
        return inner if self.missing is None else Mask(~self.missing, inner)

    def weights(self) -> Tensor | None:
        """Each pixel's weight in the data term, if they differ."""
        if self.missing is None:
            return self.trust
        return (~self.missing).to(self.data) * (1.0 if self.trust is None else self.trust)

    def least_squares(self, lean: bool = False) -> LeastSquares:
        if self.trust is None:
            return LeastSquares(self.operator, self.data, self.clipped, lean)
        roots = self.trust.sqrt()
        return LeastSquares(Weighted(roots, self.operator), roots * self.data, self.clipped, lean)

    def blank(self) -> Tensor:
        """A tensor with the unknown image's shape, which takes no memory."""
        planes = self.geometry.planes or self.data.shape[:2]
        return self.data.new_empty(()).expand(*planes, *self.geometry.shape)

    def beyond(self) -> Tensor | None:
        """The light that the background sends in from beyond a volume's narrow margins."""
        if self.floor is None or self.data.ndim < 5:
            return None
        return (1 - self.geometry.operator.apply(torch.ones_like(self.blank()))).mul_(self.floor)

    def part(self, box: Box) -> Scene:
        """The scene of the data in a box alone."""
        arrays = {
            name: getattr(self, name) for name in ("data", "missing", "clipped", "trust", "floor")
        }
        cut: dict[str, Any] = {
            name: box.of(t).contiguous() for name, t in arrays.items() if t is not None
        }
        return replace(self, geometry=self.geometry.part(box.shape), lamps=None, **cut)

    def filled(self) -> Tensor:
        """The data that can be trusted, with their holes filled. It may be `data` itself."""
        data = self.noise.trusted(self.data)
        return data if self.missing is None else by_planes(self._filled, data)

    def _filled(self, data: Tensor) -> Tensor:
        if self.missing is None:
            return data
        x = data.reshape(-1, 1, *data.shape[-2:])
        return fill_holes(x, (~self.missing).to(x)[None, None]).reshape(data.shape)

    def guess(self) -> Tensor:
        """The data with its holes filled, enlarged bicubically, and continued into the margins."""
        if self.options.operator is not None:
            operator, step = self.geometry.operator, _BACKPROJECTION_STEP / self.geometry.gain**2
            pull = operator.adjoint(self.data)
            return solve_in_place(operator, pull, step, _BACKPROJECTION_ITERATIONS)

        if self.data.ndim == 5:
            return self.extended(self.filled())

        def plane(data: Tensor) -> Tensor:
            x = self._filled(data).reshape(-1, 1, *data.shape[-2:])
            return self.extended(self._enlarged(x)).view(*data.shape[:-2], *self.geometry.shape)

        x = by_planes(plane, self.noise.trusted(self.data))
        return x if self.lamps is None else x.masked_fill_(self.lamps, LAMP)

    def extended(self, x: Tensor) -> Tensor:
        """An image of the result's size, continued into the margins."""
        return F.pad(x, self.geometry.frame.margins(self.geometry.shape), mode="replicate")

    def _enlarged(self, x: Tensor) -> Tensor:
        if (scale := self.options.scale) == 1:
            return x
        x = F.interpolate(x, self.geometry.frame.shape, mode="bicubic")
        if self.options.sampling == "corner":  # move up and left by (scale − 1)/2 pixels
            cut, add = (int(scale) - 1) // 2, int(scale) // 2
            x = F.pad(x[..., cut:, cut:], (0, add, 0, add), mode="replicate")
            x = F.avg_pool2d(x, 1 + add - cut, stride=1)
        return x
