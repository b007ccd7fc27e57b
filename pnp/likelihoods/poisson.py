"""`--noise-model poisson`: counted photons, with a gain, a black level and read noise.

Read noise counts as so many more photons as have its variance, and so does a tenth of a photon,
which keeps the term's curvature bounded in the dark without moving its least.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.io.images.levels import Levels
from pnp.model.noise import LEAST_LEVEL, Evidence, Noise, Reading, beside
from pnp.model.samples import Samples
from pnp.model.stated import Stated
from pnp.model.units import Units
from pnp.terms import Term
from pnp.terms.curves import Stabiliser
from pnp.terms.likelihood import Likelihood, divergence

_SPARE = 0.1  # photons
_RAISED = 1.4  # times the variance that is seen


class VarianceLine(NamedTuple):
    """The `variance` at the `dark` end of an image, and its `slope` with brightness. `growth` is
    the variance at the bright end over that, and `scatter` the usual factor by which a cell's
    deviation misses the line."""

    dark: float
    variance: float
    slope: float
    growth: float
    scatter: float

    @classmethod
    def through(cls, reading: Reading) -> VarianceLine:
        """By least relative deviations, which a few misread cells do not move."""
        x, y = reading.brightness.ravel().astype(float), reading.deviations.ravel() ** 2.0 + 1e-14
        known = reading.known.ravel() + 1e-6
        dark, bright = np.quantile(x[known > known.max() / 2], [0.1, 1])
        basis, fitted, trust = np.column_stack([np.ones_like(x), x - dark]), y, known
        for _ in range(10):
            rows = trust / fitted
            variance, slope = np.linalg.lstsq(basis * rows[:, None], y * rows, rcond=1e-9)[0]
            fitted = np.maximum(basis @ [variance, slope], y / 4)
            trust = known / np.hypot(np.log(y / fitted), 0.1) ** 0.5
        variance = max(variance, y.min())
        scatter = np.average(np.log(y / fitted) ** 2, weights=known) ** 0.5 / 2
        return cls(dark, variance, slope, 1 + slope * (bright - dark) / variance, np.exp(scatter))


def _darkest(data: Tensor) -> float:
    """The black level is no higher, or ink that fills none of the reader's cells would be lost."""
    means = F.avg_pool2d(data.reshape(-1, 1, *data.shape[-2:]), 3, 3, 1, count_include_pad=False)
    return means.flatten().kthvalue(1 + means.numel() // 500).values.item()


@dataclass(frozen=True)
class Poisson(Noise):
    """A sample of the mean x has the variance gain·(x − offset) + read²."""

    gain: float
    offset: float
    read: float
    convex = True

    @property
    def zero(self) -> float:
        """Where the variance would vanish."""
        return self.offset - self.read**2 / self.gain

    @property
    def black(self) -> float:
        return self.offset

    @classmethod
    def reads(cls, stated: Stated) -> bool:
        return True

    @classmethod
    def estimate(cls, seen: Evidence, stated: Stated) -> Self:
        """One image tells only `gain` and `zero`, so unless told, the read noise is taken as 0.
        Where the variance does not grow, the file's count of 0 is taken for no light."""
        units, reading = seen.units, seen.read
        gain, read = (v and v * units.count for v in (stated.gain, stated.read_noise))
        offset = None if stated.offset is None else units.zero + stated.offset * units.count
        if gain is None and stated.noise is not None:
            gain = max(stated.noise, LEAST_LEVEL) ** 2 / units.span
        dark, variance, slope, growth, _ = VarianceLine.through(reading)
        mean = float(np.average(reading.brightness, weights=reading.known + 1e-12))
        least = LEAST_LEVEL**2 * (growth < _RAISED)
        shot = max(variance - (read or 0) ** 2, variance / 9, least)
        if gain is None and growth > _RAISED:
            gain = slope
            offset = dark - shot / gain if offset is None else offset
        elif gain is None:
            offset = min(units.zero, dark - shot**0.5) if offset is None else offset
            gain = shot / max(dark - offset, 1e-3)
        elif offset is None:  # a black level shows as far less noise than all those counts have
            raised = gain * (dark - units.zero) > _RAISED * variance
            offset = max(dark - shot / gain, units.zero) if raised else units.zero
        if stated.offset is None and offset > (darkest := _darkest(seen.data)):
            gain *= 1 if stated.gain else max(mean - offset, 1e-3) / max(mean - darkest, 1e-3)
            offset = darkest
        if read is None:
            spare = variance - gain * (dark - offset)
            read = math.sqrt(spare) if spare > variance / 4 else 0.0
        return cls(
            math.sqrt(gain * max(mean - offset, gain * _SPARE) + read**2), gain, offset, read
        )

    @staticmethod
    def simulate(clean: Tensor, stated: Stated, random: Generator, levels: Levels) -> Tensor:
        """The mean stays the clean image. `--noise` may stand for the gain: it is the standard
        deviation at full scale."""
        counts = levels.white - levels.black
        gain = stated.gain or (stated.noise or 0) ** 2 * counts or float(counts > 16)
        if not gain:
            raise InputError("--noise-model poisson needs --gain, such as 0.01 for 100 photons")
        offset = stated.offset or 0.0
        light = clean.cpu().double().numpy() * counts + levels.black - offset
        if light.min() < -1e-3 * counts:
            notes.info("samples below --offset %g count as black", offset)
        samples = gain * random.poisson(light.clip(0) / gain) + offset
        samples += (stated.read_noise or 0.0) * random.standard_normal(light.shape)
        return beside((samples - levels.black) / counts, clean)

    def data_term(self, samples: Samples, lean: bool) -> Term:
        curve, zero = samples.stabiliser, self.zero - _SPARE * self.gain
        if curve is not None and not samples.blurred:
            return samples.least_squares(lean)
        scale = (self.level if curve is None else curve.level) ** 2 / self.gain

        def loss(prediction: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
            least = _SPARE * self.gain
            counts = ((data if curve is None else curve.decode(data)) - zero).clamp_min_(least)
            value, slope = divergence(prediction - zero, counts, least)
            return value.mul_(scale), slope.mul_(scale)

        weights = samples.weights()
        return Likelihood(samples.operator, samples.data, loss, curve, weights, samples.clipped)

    def spread(self, x: Tensor) -> Tensor:
        return (x - self.zero).clamp_min_(0).add_(self.gain).mul_(self.gain).sqrt_()

    def stabiliser(self, blurred: bool) -> Stabiliser:
        """Anscombe's."""
        least = 3 / 8 * self.gain**2
        curve = Stabiliser.of(least - self.gain * self.zero, self.gain, least)
        return replace(curve, photons=not blurred)

    def facts(self, units: Units) -> dict[str, Any]:
        counts = {"gain": self.gain, "offset": self.offset - units.zero, "read_noise": self.read}
        return super().facts(units) | {name: value / units.count for name, value in counts.items()}

    def describe(self, units: Units) -> str:
        facts = self.facts(units)
        return (
            f"poisson, with {facts['gain']:.3g} counts a photon above {facts['offset']:.4g} and "
            f"read noise of {facts['read_noise']:.3g}; "
            f"estimated at {facts['noise']:.4g} of full scale"
        )
