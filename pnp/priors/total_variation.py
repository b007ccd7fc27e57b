"""`--prior tv`: λ·TV(x) within a box. Beside impulses it is the model of Li, Pan and Zeng."""

from __future__ import annotations

import dataclasses
import itertools
import math

import torch
from torch import Tensor

from pnp.blocks.planning import Plan
from pnp.likelihoods.impulse import Impulse
from pnp.priors.base import Prior, Regulariser
from pnp.restoration.scene import Scene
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

    @property
    def solvers(self) -> tuple[str, ...]:
        return ("ipmm",) if self.options.noise_model == "impulse" else ("ir-vmila",)

    def regularise(self, scene: Scene, plan: Plan) -> Regulariser:
        if isinstance(noise := scene.noise, Impulse):
            problem = _impulse_problem(scene, noise)
            term, bounds = problem.variation, _plausible_bounds(scene, noise.noise)
            tuning = {"ipmm": _impulse_settings(scene, noise)}
        else:
            term = _variation(scene, default_strength(scene))
            bounds, tuning = _plausible_bounds(scene, scene.level), {}
        return Regulariser((term,), term.strength, bounds=bounds, tuning=tuning)

    def fit(self, scene: Scene, plan: Plan) -> Term:
        if not isinstance(noise := scene.noise, Impulse):
            return super().fit(scene, plan)
        return AbsoluteFit(*noise.observation(scene), Exponential(_sharpness(noise)))


def default_strength(scene: Scene) -> float:
    """λ for a grey photograph."""
    passband, gain = max(scene.passband, _LEAST_PASSBAND), scene.geometry.gain
    if scene.kind == "deblur":
        return 0.9 * scene.level**1.6 * passband**0.15 * gain**2
    return 1.7 * scene.level**1.35 * passband**0.65 * gain**2


def first_guess(scene: Scene) -> Tensor:
    noise = scene.noise
    return without_impulses(scene, noise) if isinstance(noise, Impulse) else scene.guess()


def without_impulses(scene: Scene, noise: Impulse) -> Tensor:
    """A rough solution with total variation, from which other priors start."""
    problem = _impulse_problem(dataclasses.replace(scene, strength=None), noise)
    states = IPMM(**_impulse_settings(scene, noise)).iterate(problem, scene.guess())  # type: ignore[arg-type]
    return next(itertools.islice(states, _START_SWEEPS, None)).x


def _variation(scene: Scene, grey_strength: float) -> TotalVariation:
    """The TV that the options ask for. The default λ is given for isotropic TV in grey."""
    isotropic = scene.options.isotropic is not False
    default = grey_strength * (math.sqrt(scene.data.shape[1]) if isotropic else 0.8)
    periodic = scene.options.boundary == "periodic"
    return TotalVariation(scene.strength or default, isotropic, periodic)


def _sharpness(noise: Impulse) -> float:
    """ε. Noise widens the penalty's well, as do sparse samples, from which the guess is further."""
    return min(_EPSILON * min(2 * noise.density, 1), 1 / max(4 * noise.noise, 1e-9))


def _impulse_problem(scene: Scene, noise: Impulse) -> Composite:
    # Few samples resist the TV less, and between them more of the scene passes for noise.
    level, epsilon = noise.noise * min(1.5 * noise.density, 1) ** 2, _sharpness(noise)
    nu = max(epsilon * min(0.001 + 8 * level, 0.18), _LEAST_NU) / scene.options.scale**2
    nu *= 1 if scene.blurred or scene.options.mask is not None else _UNBLURRED
    pixels = Pixels(_plausible_bounds(scene, noise.noise))
    return Composite(*noise.observation(scene), Exponential(epsilon), _variation(scene, nu), pixels)


def _impulse_settings(scene: Scene, noise: Impulse) -> dict[str, float]:
    alpha = _GAMMA * min(1.5 * noise.density, 1)
    return {"gamma": alpha, "alpha": alpha, "balance": max(0.2 * scene.passband, 0.01)}


def _plausible_bounds(scene: Scene, noise: float) -> Bounds:
    """Black and white, less an end that is clipped, or that the data pass by more than noise does.

    An end that just one sample touches comes from scaling by the data's range, and is no bound.
    """

    def holds(end: float, excess: Tensor) -> bool:
        touching = torch.isclose(scene.data, excess.new_tensor(end), 0, 1e-6).count_nonzero()
        return bool(excess <= _NOISE_REACH * noise) and not (touching == 1 and excess < 1e-6)

    if scene.options.operator is not None:
        return Bounds()
    (low, high), black, white = scene.data.aminmax(), *map(scene.units.level_of, (0, 1))
    capped = scene.clipped is None and holds(white, high - white)
    return Bounds(black if holds(black, black - low) else -math.inf, white if capped else math.inf)
