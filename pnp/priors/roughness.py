"""`--prior roughness`: Good's roughness of the light above a background, for measurements.

It is the default for volumes and for the sky. It has learned nothing from photographs, keeps the
flux, and lets nothing be darker than the background, so that a point gets no dark ring. A volume
of dark things on a bright ground is treated as its negative would be.
"""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import replace
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.blocks.grid import window
from pnp.blocks.planning import Plan
from pnp.model.problem import InverseProblem
from pnp.operators import Box
from pnp.operators.differences import Differences
from pnp.priors.background import local_means, lower_envelope, skewness
from pnp.priors.base import Prior, Regulariser
from pnp.priors.total_variation import first_guess
from pnp.solvers.roots import RootQuasiNewton
from pnp.terms import Bounds, Problem, Smooth, Sum, Term, Zero
from pnp.terms.likelihood import Likelihood
from pnp.terms.roughness import Roughness

_WEIGHT, _POWER = 0.8, -0.75  # λ in photons is _WEIGHT·brightness**_POWER; fitted on simulations
_DENSE, _SPARSE = 2.5, 5.0  # the brightness over the mean, in cells and in threads
_DIM = 400  # photons
_FLAT = 10.0  # times that for a flat image, whose blur leaves it far more of the noise
_MOST_PHOTONS = 1e4  # in the brightest data: no PSF is known to better than a per cent
_SKY_WEIGHT = 0.2  # λ over the sky's noise
_SOFTNESS = 0.01  # of the noise
_EITHER, _PLAIN = -0.25, 0.55  # a skewness that favours neither polarity, and a plain lead on it
_PILOT_REACH, _PILOT_SWEEPS = (16, 32, 32), 12


class Smoothness(Prior):
    name, flags = "roughness", ("blocks", "halo")
    volumes = counting = piecewise = True
    _least, _skewness = math.inf, math.inf

    @property
    def _sign(self) -> int:
        """Times this, the specimen is brighter than its background."""
        return 1 if self._skewness >= _EITHER else -1

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("roots", "auto", "ir-vmila")

    def fitted(self, problem: InverseProblem) -> Self:
        data, other = problem.filled(), copy.copy(self)
        if not problem.degradation.points:
            other._skewness = skewness(data) if data.ndim == 5 else math.inf
            other._least = other._floor(problem, data).item()
        if self.strength(problem) is not None:
            return other
        rule = _sky_strength if problem.degradation.points else other._default_strength
        return other.with_strength(rule(problem, data))

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        strength, floor = self.strength(problem), self._background(problem)
        assert strength is not None
        light = max(self._sign * (problem.data.mean() - floor.mean()).item(), problem.level)
        floor = problem.geometry.extended(floor) if floor.ndim else floor
        differences = Differences(problem.periodic, problem.geometry.spacing)
        return Regulariser(
            (Roughness(strength, floor, _SOFTNESS * problem.level, differences, self._sign),),
            strength,
            curvature=2 * strength / light,
            bounds=Bounds(floor.min().item()) if self._sign > 0 else Bounds(upper=floor.item()),
            tuning={"roots": {"floor": floor, "polarity": self._sign}},
        )

    def data_term(self, problem: InverseProblem, plan: Plan) -> Term:
        term, rest = super().data_term(problem, plan), self.beyond(problem)
        if rest is None or isinstance(term, Likelihood):
            return term if rest is None else replace(term, rest=rest)  # type: ignore[type-var]
        missing = problem.samples.missing
        data = problem.data - (rest if missing is None else rest.masked_fill_(missing, 0))
        return super().data_term(
            replace(problem, samples=replace(problem.samples, data=data)), plan
        )

    def beyond(self, problem: InverseProblem) -> Tensor | None:
        """The background sends light in from beyond a volume's narrow margins."""
        if problem.data.ndim < 5:
            return None
        inside = problem.geometry.operator.apply(torch.ones_like(problem.blank()))
        return (1 - inside).mul_(self._background(problem))

    def start(self, problem: InverseProblem, regulariser: Regulariser) -> Tensor:
        """A volume starts flat, for its haze would take longer to clear than its detail to form."""
        floor = regulariser.tuning["roots"]["floor"]
        if problem.data.ndim < 5:
            return torch.maximum(first_guess(problem), floor + problem.level / 2)
        light = (self._sign * (problem.filled().mean() - floor)).clamp_min(problem.level / 2)
        return torch.zeros_like(problem.blank()).add_(floor + self._sign * light)

    def _background(self, problem: InverseProblem) -> Tensor:
        """A window that is darker than all of its image's sample keeps its own."""
        return self._sign * self._floor(problem, problem.filled()).clamp_max(self._least)

    def _floor(self, problem: InverseProblem, data: Tensor) -> Tensor:
        """The user's bound, or else a little less than the darkest part; both times the sign."""
        own, sign = problem.degradation, self._sign
        if own.bounds and math.isfinite(end := own.bounds.lower if sign > 0 else own.bounds.upper):
            return data.new_tensor(sign * end)
        if own.points:
            floor = lower_envelope(data)
            floor = floor.lerp_(floor.min(), 0.2).sub_(_sky_noise(problem, data) / 2)
        elif data.ndim < 5:  # it has no haze, and fine dark detail that its means would hide
            means = F.avg_pool2d(data, min(2, *data.shape[-2:])) if data.ndim == 4 else data
            floor = means.min() - (means.max() - means.min()) / 50 - problem.level
        else:  # the less one-sided its detail, the more of that may lie beneath the means
            least, most = (sign * local_means(data)).aminmax()
            depth = 0.01 + max(1 - abs(self._skewness - _EITHER) / _PLAIN, 0) / 2
            floor = least - _spread(problem, sign * least.item()) / 2 - depth * (most - least)
        if sign < 0:
            return floor
        black = own.units.zero if data.min() >= own.units.zero else -math.inf
        counted = own.noise.black
        return floor.clamp_min(black if counted is None else max(black, counted))

    def _default_strength(self, problem: InverseProblem, data: Tensor) -> float:
        """λ falls with the photons in what is restored, which a short solve round the brightest
        place tells. The data cannot, since a blur thins a thread far more than it thins a cell.
        Where few photons fill little of the volume, smoothing would lose them, so λ is less."""
        means, sign = self._sign * local_means(data), self._sign
        floor, top = self._least, means.max().item()
        light = max(top - floor, problem.level)
        gain = max(_spread(problem, sign * top) ** 2 / light, light / _MOST_PHOTONS)

        def strength(brightness: float) -> float:
            return problem.level**2 / gain * _WEIGHT * max(brightness / gain, 1) ** _POWER

        if data.ndim < 5:
            return _FLAT * strength(light)
        place = np.unravel_index(int(means.sum((0, 1)).argmax()), means.shape[2:])
        centre = [
            int((index + 0.5) * size / count)
            for index, size, count in zip(place, data.shape[2:], means.shape[2:], strict=True)
        ]
        box = window(Box(*centre, *centre), _PILOT_REACH, 1, data.shape)
        part, pilot = problem.part(box), self.with_strength(strength(light) / 4)
        prior, fit = pilot.regularise(part, Plan()), pilot.data_term(part, Plan())
        if not isinstance(fit, Smooth):
            return strength(light)
        states = RootQuasiNewton(sign * floor, polarity=sign).iterate(
            Problem(Sum(*prior.terms, fit), Zero()), self.start(part, prior)
        )
        x = part.geometry.frame.of(next(itertools.islice(states, _PILOT_SWEEPS, None)).x)
        x = sign * x - floor
        brightness, mean = (x.square().sum() / x.sum().clamp_min(1e-20)).item(), x.mean().item()
        sparsity = min(max(brightness / max(mean, 1e-20) / _DENSE, 1), _SPARSE / _DENSE)
        return strength(brightness) * sparsity ** (-1 / (1 + brightness / gain / _DIM))


def _spread(problem: InverseProblem, brightness: float) -> float:
    return float(problem.degradation.noise.spread(problem.data.new_tensor(brightness)))


def _sky_strength(problem: InverseProblem, data: Tensor) -> float:
    trust = (problem.level / _spread(problem, data.median().item())) ** 2
    return _SKY_WEIGHT * trust * _sky_noise(problem, data)


def _sky_noise(problem: InverseProblem, data: Tensor) -> float:
    """A noise model has a least level, which beside a bright star may be far above the sky's.
    Pixels some way apart are compared, since neighbours in a resampled frame share their noise."""
    seen = 1.05 * (data[..., 4:] - data[..., :-4]).abs_().median().item()
    return max(seen, _spread(problem, data.median().item()) / 30)
