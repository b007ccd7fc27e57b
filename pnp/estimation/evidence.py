"""What an image shows of its noise. Each part is measured when a noise model first asks for it."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from pnp.estimation.grain import Grain, read_grain
from pnp.estimation.levels import quantum
from pnp.estimation.variance import Variance, fit_variance
from pnp.estimation.white_noise import estimate_noise
from pnp.terms.curves import Curve

_TEXTURE = 2.0  # blurred texture over white noise passes for grain of up to so many times that
_COARSE, _COUNTED = 1 / 50, 0.4  # of the contrast, and of the step between values
_PLENTY = 0.008  # of the contrast: a kernel's own error outweighs photon noise as weak as this
_FAINT = 0.004  # of the contrast: below it, noise shows no more of its kind than texture does


@dataclass(frozen=True)
class Evidence:
    """`data` is 1×C×H×W, and `sharp` says that no kernel was given. The other fields are in the
    data's units: the file's full scale, its count of 0, one of its counts, and the σ and the
    typical size of its lossy compression's errors."""

    data: Tensor
    missing: Tensor | None
    sharp: bool
    full_scale: float = 1.0
    zero: float = 0.0
    count: float = 1.0
    blocks: float = 0.0
    compression: float = 0.0

    @property
    def image(self) -> Tensor:
        """C×H×W. The planes of a volume pass for channels."""
        return torch.atleast_3d(self.data).flatten(0, -3)

    @functools.cached_property
    def variance(self) -> Variance | None:
        """A few counted photons show by growing as fast as their step, on weaker evidence."""
        found, step = fit_variance(self.image, self.missing), self.rounding * 12**0.5
        if found is None and step > _COARSE:
            found = fit_variance(self.image, self.missing, sure=True)
            return found if found and abs(found.slope / step - 1) < _COUNTED else None
        return found

    @functools.cached_property
    def grain(self) -> Grain | None:
        return read_grain(self.image, self.missing, self.variance, self.blocks, not self.sharp)

    @functools.cached_property
    def rounding(self) -> float:
        return quantum(self.image, self.missing) / 12**0.5

    @property
    def kind(self) -> str:
        """The noise model that suits it."""
        level = self.grain.level if self.grain is not None and not self.grain.white else 0.0
        if self.blocks or (level > _FAINT and (self.sharp or level > _TEXTURE * self.white())):
            return "camera"
        if self.variance is None or (self.grain is not None and self.grain.level < _FAINT):
            return "gaussian"
        plenty = not self.sharp and self.white() < _PLENTY
        return "poisson" if self.variance.slope > 0 and not plenty else "gaussian"

    def white(self, curve: Curve | None = None) -> float:
        """The standard deviation, if the noise is white after this curve."""
        return estimate_noise(self.image, self.missing, self.sharp, curve.encode if curve else None)
