"""`--prior tv`: λ·TV(x) within a box. Beside impulses it is the model of Li, Pan and Zeng."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.io.images.levels import UNIT
from pnp.model.noise import Impulses
from pnp.model.problem import InverseProblem
from pnp.priors.base import Prior, Regulariser
from pnp.solvers import IPMM
from pnp.terms import Bounds, Term
from pnp.terms.composite import Composite, Pixels
from pnp.terms.penalties import Exponential
from pnp.terms.robust_fit import AbsoluteFit
from pnp.terms.total_variation import TotalVariation

_NOISE_REACH = 6  # standard deviations
_LEAST_PASSBAND = 0.01
_EPSILON = 90.0
_LEAST_NU = 0.15  # below it the TV moves the image too slowly
_UNBLURRED = 0.35  # with no blur to undo, there is no amplified noise to hold down
_GAMMA = 20.0  # with most samples kept; fewer hold the image less, and allow longer steps
_START_SWEEPS = 6


class Variation(Prior):
    name, flags = "tv", ("isotropic",)

    def solvers(self, impulses: bool, blurred: bool) -> tuple[str, ...]:
        return ("ipmm",) if impulses else ("ir-vmila",)

    def regularise(self, problem: InverseProblem, plan: Plan) -> Regulariser:
        strength, isotropic = self.strength(problem), self.settings.isotropic is not False
        if (noise := problem.impulses) is not None:
            term = _variation(problem, _impulse_strength(problem, noise), strength, isotropic)
            bounds = _plausible_bounds(problem, noise.noise)
            tuning = {"ipmm": _impulse_settings(problem, noise)}
        else:
            term = _variation(problem, default_strength(problem), strength, isotropic)
            bounds, tuning = _plausible_bounds(problem, problem.level), {}
        return Regulariser((term,), term.strength, bounds=bounds, tuning=tuning)

    def data_term(self, problem: InverseProblem, plan: Plan) -> Term:
        if (noise := problem.impulses) is None:
            return super().data_term(problem, plan)
        return AbsoluteFit(*problem.between_impulses(), Exponential(_sharpness(noise)))


def default_strength(problem: InverseProblem) -> float:
    """λ for a grey photograph."""
    passband, gain = max(problem.passband, _LEAST_PASSBAND), problem.geometry.gain
    if problem.task == "deblur":
        return 0.9 * problem.level**1.6 * passband**0.15 * gain**2
    return 1.7 * problem.level**1.35 * passband**0.65 * gain**2


def first_guess(problem: InverseProblem) -> Tensor:
    """Amid impulses it is a rough solution with total variation."""
    if (noise := problem.impulses) is None:
        return problem.guess()
    variation = _variation(problem, _impulse_strength(problem, noise))
    pixels = Pixels(_plausible_bounds(problem, noise.noise))
    rough = Composite(
        *problem.between_impulses(), Exponential(_sharpness(noise)), variation, pixels
    )
    states = IPMM(**_impulse_settings(problem, noise)).iterate(rough, problem.guess())  # type: ignore[arg-type]
    return next(itertools.islice(states, _START_SWEEPS, None)).x


def _variation(
    problem: InverseProblem, grey: float, strength: float | None = None, isotropic: bool = True
) -> TotalVariation:
    """The default λ is given for isotropic TV in `grey`."""
    default = grey * (math.sqrt(problem.data.shape[1]) if isotropic else 0.8)
    return TotalVariation(strength or default, isotropic, problem.periodic)


def _sharpness(noise: Impulses) -> float:
    """ε. Noise widens the penalty's well, as do sparse samples, from which the guess is further."""
    return min(_EPSILON * min(2 * noise.density, 1), 1 / max(4 * noise.noise, 1e-9))


def _impulse_strength(problem: InverseProblem, noise: Impulses) -> float:
    # Few samples resist the TV less, and between them more of the scene passes for noise.
    level, epsilon = noise.noise * min(1.5 * noise.density, 1) ** 2, _sharpness(noise)
    nu = (
        max(epsilon * min(0.001 + 8 * level, 0.18), _LEAST_NU) / problem.degradation.optics.scale**2
    )
    return nu * (_UNBLURRED if problem.task == "denoise" else 1)


def _impulse_settings(problem: InverseProblem, noise: Impulses) -> dict[str, float]:
    alpha = _GAMMA * min(1.5 * noise.density, 1)
    return {"gamma": alpha, "alpha": alpha, "balance": max(0.2 * problem.passband, 0.01)}


def _plausible_bounds(problem: InverseProblem, noise: float) -> Bounds:
    """Black and white, less an end that is clipped, or that the data pass by more than noise does.

    An end that just one sample touches comes from scaling by the data's range, and is no bound.
    Nor is the white of a measurement in counts, whose light gathers when its blur is undone.
    """

    def holds(end: float, excess: Tensor) -> bool:
        touching = torch.isclose(problem.data, excess.new_tensor(end), 0, 1e-6).count_nonzero()
        return bool(excess <= _NOISE_REACH * noise) and not (touching == 1 and excess < 1e-6)

    if problem.degradation.optics.operator is not None:
        return Bounds()
    (low, high), black, white = (
        problem.data.aminmax(),
        *map(problem.degradation.units.level_of, (0, 1)),
    )
    own, samples = problem.degradation, problem.samples
    gathers = own.linear and own.units.levels != UNIT and samples.blurred and not problem.impulses
    capped = samples.clipped is None and not gathers and holds(white, high - white)
    return Bounds(black if holds(black, black - low) else -math.inf, white if capped else math.inf)
