"""`pnp tune`: fit a model's rules for λ and σ on clean images.

Each kind of task is solved under several blurs and noises, on a grid of λ and σ round the present
rule. The new rule is the one with the best mean PSNR on those grids, interpolated.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import minimize
from torch import Tensor

from pnp.denoiser import Denoiser
from pnp.errors import notes
from pnp.experiments.cases import Case, shake_kernel
from pnp.networks.cards import Model, Rules
from pnp.priors.rules import default_weights
from pnp.training.data import Patches

_NOISES = (0.005, 0.015, 0.05)
_SWEEPS = {True: 2, False: 14}  # by whether the model is equivariant, and so has a strong start
_STEP = np.log([1.5, 1.35])  # of λσ², and of σ: PSNR has a ridge near constant λσ²


def typical_crops(patches: Patches, count: int, channels: int, seed: int) -> Tensor:
    """Random crops, spread evenly over the busier three quarters: PSNR would favour blank ones."""
    crops = patches.draw(16 * count, channels, np.random.default_rng(seed))
    order = crops.diff().std((1, 2, 3)).argsort()
    return crops[order[4 * count + 6 :: 12]]


def _degradations(kind: str, side: int) -> Iterator[tuple[str, dict[str, Any]]]:
    if kind == "deblur":
        yield from ((k, {"kernel": k}) for k in ("gaussian:1", "gaussian:2"))
        yield "shake", {"kernel": shake_kernel(15, seed=0)}
    elif kind == "enlarge":
        yield "×2, gaussian:1.6", {"scale": 2, "kernel": "gaussian:1.6", "sampling": "corner"}
        yield from ((f"×{scale}", {"scale": scale}) for scale in (2, 4))
    elif kind == "inpaint":
        chance = np.random.default_rng(0).random((side, side))
        yield from ((f"{share:.0%} missing", {"mask": chance < share}) for share in (0.2, 0.7))
    else:
        yield "none", {}


@dataclass(frozen=True)
class Survey:
    """PSNR on a square grid of steps from `centre`, which is log (λ, σ)."""

    kind: str
    name: str
    noise: float
    passband: float
    centre: np.ndarray
    scores: np.ndarray

    def at(self, rules: Rules) -> float:
        """The PSNR that these rules would give. It falls steeply outside the grid."""
        strength, sigma = (
            np.log(default_weights(rules, self.kind, self.noise, self.passband, True)) - self.centre
        )
        place, reach = np.array([strength + 2 * sigma, sigma]) / _STEP, len(self.scores) // 2
        steps = np.arange(-reach, reach + 1)
        inside = RectBivariateSpline(steps, steps, self.scores, kx=2, ky=2)(
            *place.clip(-reach, reach)
        )
        return inside.item() - float(((place - place.clip(-reach, reach)) ** 2).sum())


def survey(
    model: Model, clean: Tensor, kind: str, name: str, reach: int = 1, **options: Any
) -> Survey:
    problem = Case.of(clean, weights=model.network, **options).problem
    centre = np.log(default_weights(model.rules, kind, problem.level, problem.passband, True))
    scores = np.zeros((2 * reach + 1,) * 2)
    for row, column in itertools.product(range(-reach, reach + 1), repeat=2):
        product, sigma = _STEP * (row, column)
        strength, sigma = map(float, np.exp(centre + np.array([product - 2 * sigma, sigma])))
        case = _case(model, model.network, clean, strength=strength, sigma=sigma, **options)
        scores[row + reach, column + reach] = case.score()
    notes.info("%s, %s, noise %g: up to %.2f dB", kind, name, problem.level, scores.max())
    return Survey(kind, name, problem.level, problem.passband, centre, scores)


def _case(model: Model, weights: Any, clean: Tensor, **options: Any) -> Case:
    sweeps = _SWEEPS[model.network.architecture.equivariant]
    return Case.of(clean, weights=weights, max_sweeps=sweeps, **options)


def rescaled(model: Model, clean: Tensor) -> Rules:
    """A quick refit after fine-tuning: one factor on λ, found on one blur, for the tasks in which
    the prior works against one."""

    @functools.cache
    def score(octave: int) -> float:
        rules = _with_strength(model.rules, 2.0**octave)
        denoiser = Denoiser(model.network)
        denoiser.rules = rules
        return _case(model, denoiser, clean, kernel="gaussian:1.3", noise=0.015).score()

    best = 0
    while abs(best) < 3 and (step := max((0, -1, 1), key=lambda s: score(best + s))):
        best += step
    before, middle, after = (score(best + step) for step in (-1, 0, 1))
    shift = np.clip((after - before) / max(2 * (2 * middle - before - after), 1e-6), -0.5, 0.5)
    notes.info("default strength: %.2f times the one inherited", factor := 2.0 ** (best + shift))
    return _with_strength(model.rules, float(factor))


def _with_strength(rules: Rules, factor: float) -> Rules:
    def scaled(rule: dict[str, list[float]]) -> dict[str, list[float]]:
        c, p, q = rule["strength"]
        return rule | {"strength": [float(f"{factor * c:.3g}"), p, q]}

    return rules | {kind: scaled(rules[kind]) for kind in ("deblur", "enlarge")}


def tune(model: Model, clean: Tensor, kinds: Sequence[str]) -> tuple[Rules, list[Survey]]:
    """The model's rules with these kinds fitted again, and the surveys behind them."""
    rules, surveys = dict(model.rules), []
    for kind in kinds:
        pairs = itertools.product(_degradations(kind, clean.shape[-1]), _NOISES)
        own = [
            survey(model, clean, kind, name, noise=noise, **rest) for (name, rest), noise in pairs
        ]
        rules[kind] = fit_rule(model.rules[kind], own)
        surveys += own
    return rules, surveys


def fit_rule(before: dict[str, list[float]], surveys: Sequence[Survey]) -> dict[str, list[float]]:
    """A light penalty holds the coefficients that the surveys do not determine."""

    def changed(change: np.ndarray) -> dict[str, list[float]]:
        pairs = zip(before.items(), change.reshape(2, 3), strict=True)
        return {name: [c * np.exp(d[0]), p + d[1], q + d[2]] for (name, (c, p, q)), d in pairs}

    def loss(change: np.ndarray) -> float:
        rules = {surveys[0].kind: changed(change)}
        return 0.01 * float(change @ change) - float(np.mean([one.at(rules) for one in surveys]))

    best = changed(minimize(loss, np.zeros(6), method="Powell").x)
    return {
        name: [float(f"{c:.3g}"), round(float(p), 2), round(float(q), 2)]
        for name, (c, p, q) in best.items()
    }
