"""λ and σ from the noise ν and the passband κ, by the rule in a model's card.

A card gives, for each kind of task, [c, p, q] such that the value is c·(ν/0.03)^p·(κ/0.15)^q.
"""

from __future__ import annotations

import numpy as np

from pnp.model.problem import InverseProblem
from pnp.networks.cards import Rules
from pnp.priors.base import Prior

NOISE, PASSBAND = 0.03, 0.15
_TRAINED = (1 / 255, 55 / 255)
_LEAST_PASSBAND = 0.01
# g takes any pattern far stronger than σ for the picture's own. With no anchor, a long run would
# harden strong edges into jags and stripes, so σ is larger, and λσ² grows with it.
_WIDER, _HEAVIER = (1.25, 3.0), (1.0, 2.2)
_OWN_OPERATOR = 0.75  # whose longer warm start and firmer anchor allow a smaller σ


def default_weights(
    rules: Rules, kind: str, noise: float, passband: float, any_sigma: bool = False
) -> tuple[float, float]:
    """λ and σ. Unless the model takes `any_sigma`, σ stays in the range of training, and λσ² is
    kept."""

    def value(name: str) -> float:
        c, p, q = rules[kind][name]
        return c * (noise / NOISE) ** p * (max(passband, _LEAST_PASSBAND) / PASSBAND) ** q

    sigma = value("sigma") if any_sigma else min(max(value("sigma"), _TRAINED[0]), _TRAINED[1])
    return value("strength") * (value("sigma") / sigma) ** 2, sigma


def chosen_weights(
    prior: Prior, rules: Rules, problem: InverseProblem, any_sigma: bool = False
) -> tuple[float, float]:
    """The defaults, or what was asked for. The best λσ² hardly depends on σ, so λ follows it."""
    task, level = problem.task, problem.level
    strength, sigma = default_weights(rules, task, level, problem.passband, any_sigma)
    own = any_sigma and problem.degradation.optics.operator is not None
    asked = sigma * _OWN_OPERATOR if own else sigma
    if any_sigma and is_unanchored(prior, problem):
        usual = default_weights(rules, task, level, PASSBAND, True)[1]
        asked = prior.sigma(problem) or max(sigma, _WIDER[-1] * usual)
        strength *= float(np.interp(asked / usual, _WIDER, _HEAVIER))
    asked = prior.sigma(problem) or asked
    return prior.strength(problem) or strength * (problem.geometry.gain * sigma / asked) ** 2, asked


def is_unanchored(prior: Prior, problem: InverseProblem) -> bool:
    """Whether this is the papers' problem."""
    return prior.settings.literal and problem.task in ("deblur", "enlarge")


def last_sigma(rules: Rules, problem: InverseProblem) -> float:
    """The most for the last denoising step of such a problem."""
    own, usual = (
        default_weights(rules, problem.task, problem.level, passband, True)[1]
        for passband in (problem.passband, PASSBAND)
    )
    return max(own, _WIDER[-1] * usual) / 2
