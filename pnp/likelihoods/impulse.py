"""`--noise-model impulse`: some samples are replaced, by black and white or by any value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from torch import Tensor

from pnp.io.images.levels import Levels
from pnp.likelihoods.hits import find_impulses, impulse_share, spared_noise
from pnp.model.noise import Evidence, Impulses, Noise, beside
from pnp.model.samples import Samples
from pnp.model.stated import Stated
from pnp.model.units import Units
from pnp.operators.weighted import Weighted
from pnp.terms import Term
from pnp.terms.penalties import Fraction
from pnp.terms.robust_fit import RobustFit

_LEAST_LEVEL = 0.01  # below it, a prior's usual weight would not fill the holes
_LEAST_NOISE, _MANY_SUSPECTS = 5e-4, 0.02


@dataclass(frozen=True)
class Impulse(Noise):
    """About `share` of all samples are hit."""

    found: Impulses
    share: float

    absolute = True

    @classmethod
    def reads(cls, stated: Stated) -> bool:
        return False

    @classmethod
    def estimate(cls, seen: Evidence, stated: Stated) -> Self:
        kept, spared, jumps = _sorted(seen)
        suspects = jumps.count_nonzero().item() / jumps.numel()
        unseen = min(suspects / 100, 0.001)  # impulses too small to tell from the scene are noise
        noise = max(spared_noise(seen.data, spared, jumps), unseen)
        share = impulse_share(seen.data, seen.missing) if stated.noise is None else stated.noise
        return cls(max(noise, _LEAST_LEVEL), Impulses(kept, spared, suspects, noise), share)

    def in_window(self, seen: Evidence) -> Self:
        kept, spared, _ = _sorted(seen)
        return replace(self, found=self.found._replace(kept=kept, spared=spared))

    @staticmethod
    def simulate(clean: Tensor, stated: Stated, random: Generator, levels: Levels) -> Tensor:
        chance, share = beside(random.random(clean.shape, np.float32), clean), stated.noise or 0
        return clean.where(chance >= share, (chance < share / 2).to(clean))

    @property
    def impulses(self) -> Impulses:
        return self.found

    def data_term(self, samples: Samples, lean: bool) -> Term:
        """½(Ax − b)² inside a well, and flat outside. A wide well converges sooner, but would draw
        in impulses of nearly the right value."""
        kept, _, suspects, noise = self.found
        well = 4 * max(noise, _LEAST_NOISE) + 0.02 * max(1 - suspects / _MANY_SUSPECTS, 0)
        operator = Weighted(weights := kept.to(samples.data), samples.operator)
        return RobustFit(operator, weights * samples.data, Fraction(well**2), well**2)

    def facts(self, units: Units) -> dict[str, Any]:
        return {"noise": self.share, "deviation": self.found.noise}

    def describe(self, units: Units) -> str:
        return f"about {100 * self.share:.0f}% of the pixels are impulses"


def _sorted(seen: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    """The samples that are kept, those that are spared, and those that stand out."""
    ends, jumps = find_impulses(seen.data, seen.missing)
    kept = ~ends if seen.missing is None else ~(ends | seen.missing)
    return kept, kept & ~jumps, jumps
