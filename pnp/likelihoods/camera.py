"""`--noise-model camera`: noise that neighbours share and that changes with brightness, and JPEG.

Its level is the root of its spectrum at low frequencies, which is where a blur leaves any signal,
and is the σ at which the bundled priors were trained to remove it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from numpy.random import Generator
from torch import Tensor

from pnp.errors import notes
from pnp.estimation.cameras import camera_grain
from pnp.estimation.evidence import Evidence
from pnp.estimation.variance import Variance
from pnp.likelihoods.base import beside, floored, given_level
from pnp.likelihoods.gaussian import Gaussian
from pnp.terms.curves import Stabiliser

if TYPE_CHECKING:
    from pnp.io.images.levels import Levels
    from pnp.restoration.options import Degradation

_TYPICAL_SPREAD = {True: 0.37, False: 0.58}  # over the level, in colour and in grey
_ENLARGED, _LOSSY = 0.65, 1.25
_COARSE = 0.09  # of full scale: the blocks of a grey JPEG of quality 10
_DARK_SHARE = 0.25  # of the variance at mid-grey, in the simulated camera
_IMPLAUSIBLE = 0.06  # of full scale, as a sample's standard deviation
_WIDEST = 0.3  # the least variance, over that in the middle: an estimate's ends are unsure


@dataclass(frozen=True)
class Camera(Gaussian):
    """`deviation` is a sample's standard deviation in the middle of the range. `variance` is
    relative to that there. `compression` is the level of a JPEG's blocks, and `deblocking` the σ
    that best removes them, which for fine steps is higher. `amplified` is the share of the level
    that a solver must allow for: undoing a blur amplifies all of it, and enlarging only the finer
    part, where the spectrum has begun to fall."""

    deviation: float
    variance: Variance | None
    compression: float
    deblocking: float = 0.0
    amplified: float = 1.0

    @classmethod
    def estimate(cls, seen: Evidence, options: Degradation) -> Self:
        grain, variance = seen.grain, seen.variance
        spread = _TYPICAL_SPREAD[len(seen.image) == 3] if grain is None else grain.spread
        if (deviation := given_level(seen, options)) is not None:
            level = deviation / spread
        else:
            level = seen.white() if grain is None else grain.level
            deviation = math.hypot(level * spread, seen.compression, seen.rounding)
            variance = variance if level > seen.blocks else None  # a JPEG's errors follow detail
            level = floored(level, seen)
            if deviation > _IMPLAUSIBLE * seen.full_scale and level > seen.blocks:
                notes.warning(
                    "more was taken for noise than cameras leave; if the picture is all texture, "
                    "that will be smoothed away, so give --noise-model gaussian, or --noise"
                )
        coarseness = seen.blocks / (_COARSE * seen.full_scale * len(seen.image) ** 0.5)
        deblocking = seen.blocks / min(max(coarseness, 0.25), 1) ** 0.25
        lossy = seen.blocks, deblocking if options.noise == "auto" else 0.0
        variance, amplified = variance and variance.relative(), _ENLARGED if seen.sharp else 1.0
        return cls(level, max(deviation, level / 8), variance, *lossy, amplified)

    @staticmethod
    def simulate(clean: Tensor, options: Any, random: Generator, levels: Levels) -> Tensor:
        """`--noise` is the standard deviation at mid-grey."""
        variance = _DARK_SHARE + 2 * (1 - _DARK_SHARE) * clean.clamp_min(0)
        grain = beside(camera_grain(clean.shape, random), clean)
        return clean.addcmul_(grain, variance.sqrt_(), value=options.noise)

    def spread(self, x: Tensor) -> Tensor | float:
        if (own := self.variance) is None:
            return self.deviation
        return self.deviation * (own.intercept + own.slope * x).clamp_min_(self._least()).sqrt_()

    def stabiliser(self, blurred: bool, curved: bool) -> Stabiliser | None:
        if blurred or (own := self.variance) is None:
            return None
        power = self.level**2
        return Stabiliser.of(power * own.intercept, power * own.slope, power * self._least())

    def alone(self) -> float:
        return max(self.level, self.deblocking)

    def under_blur(self) -> float:
        grain = max(self.amplified * self.level, min(self.deviation, self.level))
        return max(grain, _LOSSY * self.compression)

    def stabilised(self, curve: Stabiliser) -> float:
        return curve.level * self.deviation / self.level

    def facts(self, seen: Evidence) -> dict[str, Any]:
        facts = super().facts(seen) | {"deviation": self.deviation / seen.full_scale}
        if (own := self.variance) is not None:
            facts["bright_over_dark"] = math.sqrt(own.at(own.brightest) / own.at(own.darkest))
        if seen.grain is not None:
            facts |= {"fineness": seen.grain.fineness, "colour": seen.grain.colour}
        return facts | {"compression": seen.blocks / seen.full_scale}

    def describe(self, seen: Evidence) -> str:
        facts = self.facts(seen)
        kind = "lossy compression" if self.level <= seen.blocks else "shared by neighbours"
        text = f"camera ({kind}), estimated at {facts['noise']:.4g} of full scale"
        if (ratio := facts.get("bright_over_dark")) is not None:
            text += f", and {ratio:.2g} times as strong in the highlights as in the shadows"
        return text

    def _least(self) -> float:
        own = self.variance
        assert own is not None
        return max(float(min(own.at(own.darkest), own.at(own.brightest))), _WIDEST)
